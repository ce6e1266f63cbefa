"""What pytest's workers share: one server of each kind, and the compiling of kernels."""

import fcntl
import socketserver
import threading
import xmlrpc.client
import xmlrpc.server
from contextlib import ExitStack, contextmanager

from tests import services

_SERVERS = {"s3": services.seaweedfs, "prefect": services.prefect_server}


@contextmanager
def hosting(folder):
    """Give an address at which `server` starts each server once, to last until the block ends.

    No worker can own a server, since another may still need it when that one has finished.
    """
    started, locks = {}, {name: threading.Lock() for name in _SERVERS}

    def start(name):
        with locks[name]:
            if name not in started:
                (folder / name).mkdir()
                made = stack.enter_context(_SERVERS[name](folder / name))
                started[name] = made if isinstance(made, str) else made.endpoint_url
            return started[name]

    with ExitStack() as stack, _Host(("127.0.0.1", 0), logRequests=False) as host:
        host.register_function(start)
        threading.Thread(target=host.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{host.server_address[1]}"
        finally:
            host.shutdown()


class _Host(socketserver.ThreadingMixIn, xmlrpc.server.SimpleXMLRPCServer):
    pass


def server(host, name):
    """The URL of the shared server, once it answers."""
    with xmlrpc.client.ServerProxy(host) as proxy:
        return proxy.start(name)


def compile_each_kernel_once(folder):
    """Have a worker wait for a kernel that another is compiling, and then load it from the cache.

    Numba has no lock between processes, and two that write one kernel's index can corrupt it.
    """
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    compile_now, held = Dispatcher.compile, set()

    def compile_in_turn(self, signature):
        name = f"{self.py_func.__module__}.{self.py_func.__name__}"
        with global_compiler_lock, ExitStack() as stack:
            if self.stats.cache_path and name not in held:
                fcntl.flock(stack.enter_context((folder / name).open("w")), fcntl.LOCK_EX)
                held.add(name)
                stack.callback(held.remove, name)
            return compile_now(self, signature)

    Dispatcher.compile = compile_in_turn
