#!/usr/bin/env bash
# Start a Prefect server and a worker on this machine, register both deployments, and wait.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

export LOWCOUNT_SOURCE=${LOWCOUNT_SOURCE:-$PWD/archive/incoming}
export LOWCOUNT_DESTINATION=${LOWCOUNT_DESTINATION:-$PWD/archive/results}
export LOWCOUNT_CRON=${LOWCOUNT_CRON:-*/10 * * * *}
port=${LOWCOUNT_PORT:-4200}
export PREFECT_API_URL=http://127.0.0.1:$port/api
export DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false
export PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false
export PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false
[[ $LOWCOUNT_SOURCE != "$PWD/archive/incoming" ]] || mkdir -p "$LOWCOUNT_SOURCE"

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT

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
prefect server start --host 127.0.0.1 --port "$port" &
await answers health
# The worker makes its own pool: `prefect work-pool create` would make the server call out.
prefect worker start --pool lowcount --type process --install-policy never &
await answers work_pools/lowcount
prefect --no-prompt deploy --all --prefect-file "$here/prefect.yaml" >/dev/null
[[ -z ${LOWCOUNT_WEBHOOK:-} ]] || python "$here/webhook.py"

echo "Ready at ${PREFECT_API_URL%/api}: $LOWCOUNT_SOURCE goes to $LOWCOUNT_DESTINATION. Ctrl-C stops."
wait
