"""A script: serve Prefect's API on loopback, print its address, and end with standard input."""

import asyncio
import gc
import os
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any

ATTEMPTS = 50
GRACE_SECONDS = 1.0  # for the server to record the last task runs and events


def leave_with_parent() -> None:
    if not os.read(0, 1):  # a byte says that all is recorded
        time.sleep(GRACE_SECONDS)
    os._exit(0)  # SQLite survives this, and an orderly shutdown of the services can hang


def patient(app: Any) -> Any:
    """The ASGI `app`, repeating at once a request that lost a race for SQLite's write lock.

    Prefect answers those with 503, and its client then waits for seconds.
    """

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        request = [await receive()]
        while request[-1].get("more_body"):
            request.append(await receive())

        async def attempt() -> list[Any]:
            unread, reply = request[::-1], []

            async def replay() -> Any:
                return unread.pop() if unread else await receive()

            async def keep(message: Any) -> None:
                reply.append(message)

            try:
                await app(dict(scope), replay, keep)
            except Exception:  # Starlette raises again what it has already answered
                if not reply:
                    raise
            return reply

        for _ in range(ATTEMPTS):
            if (reply := await attempt())[0]["status"] != 503:
                break
            await asyncio.sleep(0.02)
        for message in reply:
            await send(message)
        return None

    return serve


def main() -> None:
    threading.Thread(target=leave_with_parent, daemon=True).start()
    to_parent = os.dup(1)
    os.dup2(2, 1)  # whatever Prefect prints must not be taken for the address
    os.environ |= {
        "PREFECT_UI_ENABLED": "false",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.1",  # not 5 s
        # Either imports every installed Prefect plug-in. Saving a block registers its type anyway.
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    }
    gc.disable()  # start-up makes millions of objects that all stay
    from prefect.settings import PREFECT_API_URL, PREFECT_HOME

    if PREFECT_API_URL.value():  # launched before its parent knew of that server
        os._exit(0)
    import uvicorn
    from prefect.server.api.server import create_app

    home = Path(PREFECT_HOME.value())
    home.mkdir(parents=True, exist_ok=True)
    listener = socket.create_server(("127.0.0.1", 0))
    app = patient(create_app(ephemeral=True, final=True))
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on"))
    serving = threading.Thread(target=server.run, args=([listener],))
    with (home / "lowcount-start.lock").open("w") as lock:
        if sys.platform != "win32":  # two servers must not migrate the database at once
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        serving.start()
        while not server.started:
            if not serving.is_alive():
                os._exit(1)
            time.sleep(0.02)
    gc.freeze()
    gc.enable()
    os.write(to_parent, f"http://127.0.0.1:{listener.getsockname()[1]}/api\n".encode())
    serving.join()


if __name__ == "__main__":
    main()
