#!/usr/bin/env bash
#SBATCH --job-name=buhda
#SBATCH --ntasks=9
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Usage: sbatch slurm.sbatch INPUT OUTPUT [options of buhda detect]
#    or: BUHDA_COMMAND=monitor sbatch slurm.sbatch INPUT ALERTS --state STORE [options]
#
# The scheduler and the driver share the first task, and every other task is a worker. Near the
# time limit the job requeues itself, at most BUHDA_REQUEUES times, and resumes from its checkpoint.
set -euo pipefail

input=$1 output=$2
shift 2
state=${BUHDA_STATE:-$PWD}/buhda-$SLURM_JOB_ID  # on a file system that all nodes share
scheduler_file=$state/scheduler-${SLURM_RESTART_COUNT:-0}.json
network=(${BUHDA_INTERFACE:+--interface "$BUHDA_INTERFACE"})
threads=${SLURM_CPUS_PER_TASK:-1}
memory=auto
[[ -z ${SLURM_MEM_PER_CPU:-} ]] || memory=$((SLURM_MEM_PER_CPU * threads))MiB
if ((SLURM_NTASKS < 2)); then
    echo "ask for at least 2 tasks: one is the scheduler's" >&2
    exit 2
fi
command=${BUHDA_COMMAND:-detect}
resuming=(--overwrite --checkpoint "$state/checkpoint")
[[ $command != monitor ]] || resuming=()  # its state serves for that
mkdir -p "$state"
chmod 700 "$state"
# Dask runs the code of whoever it lets in. So the job makes a key that only its owner can read,
# and the scheduler and the workers admit nobody without it.
key=$state/key-${SLURM_RESTART_COUNT:-0}.pem
(umask 077 && openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
    -days 365 -subj /CN=buhda -keyout "$key" -out "$key.crt" 2>>"$state/scheduler.log")
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$key.crt
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$key"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$key.crt"
done
# Their HTTP ports ask for no key, so those serve nothing.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'
# Once, where all nodes see it, in place of once on every worker.
if [[ -n ${NUMBA_CACHE_DIR:-} && ! -d $NUMBA_CACHE_DIR ]]; then
    buhda compile
fi
trap 'kill $(jobs -p) 2>/dev/null || true; rm -f "$key"' EXIT

dask scheduler --scheduler-file "$scheduler_file" --protocol tls --port 0 "${network[@]}" \
    --no-dashboard --dashboard-address 127.0.0.1:0 2>>"$state/scheduler.log" &

# shellcheck disable=SC2016
srun --export ALL --cpus-per-task "$threads" --wait 0 --kill-on-bad-exit=0 \
    bash -c '((SLURM_PROCID == 0)) || exec dask worker "$@"' worker \
    --scheduler-file "$scheduler_file" "${network[@]}" --protocol tls --nthreads "$threads" \
    --memory-limit "$memory" --death-timeout 300 \
    --no-dashboard --dashboard-address 127.0.0.1:0 2>>"$state/workers.log" &

buhda "$command" --verbose "$input" -o "$output" "${resuming[@]}" \
    --scheduler-file "$scheduler_file" --wait 300 "$@" &
driver=$!

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} >= ${BUHDA_REQUEUES:-3})); then
        echo "out of time after ${SLURM_RESTART_COUNT:-0} requeues: ask for more time or tasks," \
            "and add --checkpoint $state/checkpoint to resume" >&2
        kill "$driver"
        wait "$driver" || true
    else
        scontrol requeue "$SLURM_JOB_ID"
        wait
    fi
    exit 1
}
trap requeue USR1
wait "$driver"
rm -rf "$state"
