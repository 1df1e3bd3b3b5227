# A Redis cluster of three masters.
. "$here/servers/redis.sh"

launch() {
    for at in 0 1 2; do
        node "node$((port + at))" $((port + at)) --cluster-enabled yes --cluster-port $((port + 5 + at)) || return 1
    done
    if [ ! -f formed ]; then
        for at in 0 1 2; do
            ask $((port + at)) cluster addslotsrange $((at * 5462)) $((at == 2 ? 16383 : at * 5462 + 5461))
            ask $((port + at)) cluster meet 127.0.0.1 "$port" $((port + 5))
        done
        touch formed
    fi
    for at in 0 1 2; do
        until ask $((port + at)) cluster info | grep -q cluster_state:ok; do sleep 0.05; done
    done
}

dsn() {
    echo "redis://$password@127.0.0.1:$port,redis://127.0.0.1:$((port + 1))"
}
