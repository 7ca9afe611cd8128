#!/bin/sh
# Run in namespaces of its own, where this one is the router. alice and bob are each behind a NAT that gives
# every flow a random port, and the server is behind one that maps its public address to its own.
# Arguments: the binary, and options for both clients.
set -eu
callout=$1
shift
mount -t tmpfs tmpfs /run
number=0
for host in server alice bob; do
    number=$((number + 1))
    ip netns add $host
    ip link add $host type veth peer name eth0 netns $host
    ip address add 10.$number.0.1/24 dev $host
    ip link set $host up
    ip -n $host address add 10.$number.0.2/24 dev eth0
    ip -n $host link set eth0 up
    ip -n $host route add default via 10.$number.0.1
done
echo 1 >/proc/sys/net/ipv4/ip_forward
nft -f - <<RULES
table ip nat {
    chain before { type nat hook prerouting priority dstnat; ip daddr 198.51.100.1 dnat to 10.1.0.2; }
    chain after { type nat hook postrouting priority srcnat; oifname "server" masquerade fully-random; }
    chain across { type filter hook forward priority filter; policy drop; ct status dnat accept; }
}
RULES

wait_for() {
    until grep -qs "$1" "$2"; do sleep 0.02; done
}
ip netns exec server "$callout" serve --config lab.toml >server.log 2>&1 &
wait_for Serving server.log
ip netns exec bob "$callout" answer --config lab.toml --once --save got.h264 "$@" >bob.log 2>&1 &
bob=$!
wait_for waiting bob.log
ip netns exec alice "$callout" call bob --config lab.toml --auto --send clip.h264 --fps 100 "$@"
wait $bob
