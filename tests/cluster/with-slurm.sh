#!/usr/bin/env bash
# Runs a command beside a private one-node Slurm on loopback. Needs root, and Debian or Ubuntu.
set -euo pipefail

if ((EUID != 0)); then
    echo "starting Slurm needs root: use a container or a virtual machine" >&2
    exit 2
fi
if ! hash slurmctld slurmd sbatch munged 2>/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurmctld slurmd slurm-client munge
fi

home=$(mktemp -d)
chmod 755 "$home"
stop() {
    scancel --me 2>/dev/null || true
    for _ in {1..20}; do [[ -n $(squeue -h 2>/dev/null) ]] && sleep 1 || break; done
    kill $(jobs -p) 2>/dev/null || true
    wait
    rm -rf "$home"
}
export SLURM_CONF=$home/slurm.conf
trap stop EXIT

read -r controller_port node_port < <(python3 -c '
import socket
print(*(s.getsockname()[1] for s in [socket.create_server(("127.0.0.1", 0)) for _ in "ab"]))')
echo CgroupPlugin=cgroup/v1 >"$home/cgroup.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=buhda
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
# A requeued job waits for its credential to expire.
AuthInfo=socket=$home/munge.socket,cred_expire=10
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
CONF

mungekey --create --keyfile "$home/munge.key"
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munged.pid" --seed-file "$home/munge.seed" 2>"$home/munged.log" &
for _ in {1..50}; do [[ -S $home/munge.socket ]] && break || sleep 0.1; done
slurmctld -D >"$home/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$home/slurmd.log" 2>&1 &
for _ in {1..30}; do [[ $(sinfo -h -o %t 2>/dev/null) == idle ]] && break || sleep 1; done
if [[ $(sinfo -h -o %t) != idle ]]; then
    tail "$home"/*.log >&2
    exit 1
fi

BUHDA_TEST_SLURM=1 "$@"
