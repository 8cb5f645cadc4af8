#!/usr/bin/env bash
# Run a command on three ranks, each on a host of its own: a network namespace with its own name, /dev/shm and compile
# cache. They talk over TCP, on a bridge that nothing else can reach. The last host does not see the folder `private`.
#     unshare --net --mount three_hosts.sh MPIRUN COMMAND...
set -euo pipefail
network=10.77.0

if [[ -n ${PDD_HOSTS_UP:-} ]]; then  # mpirun calls this in place of ssh
    while [[ $1 == -* ]]; do shift; done
    host=host${1##*.}
    shift
    export PDD_CACHE_DIR=$PWD/cache-$host
    hide=$([[ $host == host3 ]] && echo "mount -t tmpfs none private" || echo true)
    exec ip netns exec "$host" unshare --uts --ipc --mount \
        sh -c "hostname $host && mount -t tmpfs none /dev/shm && $hide && exec $*"
fi

mount -t tmpfs none /run
ip link set lo up
ip link add hub type bridge
ip address add "$network.254/24" dev hub
ip link set hub up
for number in 1 2 3; do
    ip netns add "host$number"
    ip link add "port$number" type veth peer name eth0 netns "host$number"
    ip link set "port$number" master hub up
    ip -n "host$number" address add "$network.$number/24" dev eth0
    ip -n "host$number" link set eth0 up
    ip -n "host$number" link set lo up
done
mkdir -p private
PDD_HOSTS_UP=1 UCX_TLS=tcp,self FI_PROVIDER=tcp "$1" -launcher ssh -launcher-exec "$0" -localhost "$network.254" \
    -hosts "$network.1,$network.2,$network.3" -n 3 "${@:2}"
echo "bytes from the last host: $(ip netns exec host3 cat /sys/class/net/eth0/statistics/tx_bytes)"
