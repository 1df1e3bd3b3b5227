# A Redis master, its replica and a sentinel. A crash ends the master, and waits until the replica has
# taken over and the old master follows it.
. "$here/servers/redis.sh"
packages="redis-server redis-sentinel" programs="redis-server redis-sentinel redis-cli"

master() {
    redis-cli -h 127.0.0.1 -p "$port" sentinel get-master-addr-by-name main | tail -n 1
}

# follow PORT MASTER
follow() {
    node "node$1" "$1" --replicaof 127.0.0.1 "$2" --repl-diskless-sync-delay 0 || return 1
    until ask "$1" info replication | grep -q master_link_status:up; do sleep 0.05; done
}

launch() {
    node "node$((port + 1))" $((port + 1)) --repl-diskless-sync-delay 0 || return 1
    follow $((port + 2)) $((port + 1)) || return 1
    $owner tee sentinel.conf <<END
bind 127.0.0.1
port $port
sentinel monitor main 127.0.0.1 $((port + 1)) 1
sentinel auth-pass main $password
sentinel down-after-milliseconds main 2000
sentinel failover-timeout main 5000
END
    spawn sentinel "+slave" redis-sentinel sentinel.conf
}

crash() {
    old=$(master)
    end "node$old.pid"
    while [ "$(master)" = "$old" ]; do sleep 0.05; done
    follow "$old" "$(master)"
}

dsn() {
    echo "redis://$password@127.0.0.1:$port?sentinel_master=main"
}
