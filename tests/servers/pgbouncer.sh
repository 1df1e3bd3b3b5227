# PgBouncer in transaction mode, before the PostgreSQL that CQRS_TEST_POSTGRES names. On the next port
# is a second one with `ignore_startup_parameters`, which a pool of sqlx's needs unless code configures it.
packages=pgbouncer programs=pgbouncer

create() {
    login=${CQRS_TEST_POSTGRES#*://}
    login=${login%@*}
    echo "\"${login%%:*}\" \"${login#*:}\"" >users.txt
}

# pooler PORT SETTING
pooler() {
    server=${CQRS_TEST_POSTGRES##*@}
    server=${server%%/*}
    # With `min_pool_size` and `server_round_robin`, each transaction of a client goes to another server connection.
    cat >"$1.ini" <<END
[databases]
* = host=${server%:*} port=${server##*:}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $1
unix_socket_dir =
auth_type = plain
auth_file = users.txt
pool_mode = transaction
max_client_conn = 500
min_pool_size = 3
server_round_robin = 1
$2
END
    spawn "pooler$1" "process up" pgbouncer "$1.ini"
}

launch() {
    pooler "$port" "" && pooler $((port + 1)) "ignore_startup_parameters = extra_float_digits"
}

dsn() {
    echo "127.0.0.1:$port"
}
