#!/usr/bin/env bash
# Start a Prefect server and a worker on this machine, register both deployments, and wait.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

# A worker runs each flow in a temporary folder, so a relative path is taken from this one.
anchored() {
    case $1 in
        /* | *://* | '~'*) echo "$1" ;;
        *) echo "$PWD/$1" ;;
    esac
}
LOWCOUNT_SOURCE=$(anchored "${LOWCOUNT_SOURCE:-archive/incoming}")
LOWCOUNT_DESTINATION=$(anchored "${LOWCOUNT_DESTINATION:-archive/results}")
export LOWCOUNT_SOURCE LOWCOUNT_DESTINATION
export LOWCOUNT_CRON=${LOWCOUNT_CRON:-*/10 * * * *}
port=${LOWCOUNT_PORT:-4200}
export PREFECT_API_URL=http://127.0.0.1:$port/api
export DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false
export PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false
export PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false
# Kept in memory, the lease on the survey's one slot is lost in a restart, and the slot stays taken.
export PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE=prefect.server.concurrency.lease_storage.filesystem
[[ $LOWCOUNT_SOURCE != "$PWD/archive/incoming" ]] || mkdir -p "$LOWCOUNT_SOURCE"

server='' worker=''
descendants() {
    for child in $(pgrep -P "$1"); do
        echo "$child"
        descendants "$child"
    done
}
# Ask these processes to end, and kill those that have not after ten seconds.
end() {
    kill "$@" || return 0
    for ((tries = 0; tries < 40; tries++)); do
        kill -0 "$@" || return 0
        sleep 0.25
    done
    kill -KILL "$@"
}
# The flows end first, so that the server can record that and free the survey's slot.
stop() {
    set +e
    trap '' INT TERM HUP
    if [[ $worker ]]; then
        end $(descendants "$worker")
        sleep 1 # for the worker to report it
        end "$worker" $(descendants "$worker")
    fi
    [[ -z $server ]] || end "$server" $(descendants "$server")
} 2>/dev/null
trap stop EXIT
trap 'exit 130' INT TERM HUP

# Try the command until it works, for as long as the process that was started last is alive.
await() {
    until "$@" >/dev/null 2>&1; do
        kill -0 $! 2>/dev/null || { echo "serve.sh: a service has stopped; see above" >&2; exit 1; }
        sleep 1
    done
}
answers() {
    python -c 'import sys, urllib.request as r; r.urlopen(sys.argv[1])' "$PREFECT_API_URL/$1"
}

if answers health 2>/dev/null; then
    echo "serve.sh: port $port is in use; set LOWCOUNT_PORT" >&2
    exit 1
fi
set -m # a process group for each service, so that Ctrl-C reaches this script alone
prefect server start --host 127.0.0.1 --port "$port" </dev/null &
server=$!
set +m
await answers health
# The worker makes its own pool: `prefect work-pool create` would make the server call out.
set -m
prefect worker start --pool lowcount --type process --install-policy never </dev/null &
worker=$!
set +m
await answers work_pools/lowcount
prefect --no-prompt deploy --all --prefect-file "$here/prefect.yaml" >/dev/null
python "$here/webhook.py"

echo "Ready at ${PREFECT_API_URL%/api}: $LOWCOUNT_SOURCE goes to $LOWCOUNT_DESTINATION. Ctrl-C stops."
while kill -0 "$server" && kill -0 "$worker"; do sleep 1; done 2>/dev/null
echo "serve.sh: a service has stopped; see above" >&2
exit 1
