# RabbitMQ, with TLS and client certificates on the next port. The vhost `other` is plain, and in
# `quorum` that is the default type of queue. Policies match the names with `expiring` or `limited` in them. The
# exchange `guarded` takes only the routing key `open`.
#
# CQRS_TEST_RABBITMQ names the folder of another version's programs. Its Erlang has to be on the PATH.
bin=${CQRS_TEST_RABBITMQ:-/usr/lib/rabbitmq/bin}
packages=rabbitmq-server programs="$bin/rabbitmq-server epmd"

control() {
    $owner env HOME="$folder" ERL_EPMD_PORT=$((port + 2)) RABBITMQ_CONF_ENV_FILE=/dev/null \
        RABBITMQ_CTL_ERL_ARGS="-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}" \
        "$bin/rabbitmqctl" --node test@localhost "$@"
}

launch() {
    cat >rabbitmq.conf <<END
listeners.tcp.1 = 127.0.0.1:$port
listeners.ssl.1 = 127.0.0.1:$((port + 1))
ssl_options.cacertfile = $folder/ca.pem
ssl_options.certfile = $folder/cert.pem
ssl_options.keyfile = $folder/key.pem
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
distribution.listener.interface = 127.0.0.1
load_definitions = $folder/definitions.json
raft.wal_max_size_bytes = 64000000
max_message_size = 12000000
END
    rights='"user": "tester", "configure": ".*", "write": ".*", "read": ".*"'
    on_queues='"apply-to": "queues", "priority": 0'
    cat >definitions.json <<END
{
  "users": [{ "name": "tester", "password": "$password", "tags": "" }],
  "vhosts": [{ "name": "/" }, { "name": "other" }, { "name": "quorum", "metadata": { "default_queue_type": "quorum" } }],
  "permissions": [{ "vhost": "/", $rights }, { "vhost": "other", $rights }, { "vhost": "quorum", $rights }],
  "topic_permissions": [{ "user": "tester", "vhost": "/", "exchange": "guarded", "write": "^open$", "read": ".*" }],
  "policies": [
    { "vhost": "/", "name": "ttl", "pattern": "expiring", $on_queues, "definition": { "message-ttl": 700 } },
    { "vhost": "quorum", "name": "limit", "pattern": "limited", $on_queues, "definition": { "delivery-limit": 2 } }
  ]
}
END
    echo "[]." >plugins
    # Erlang would start a name server of its own, on all addresses, that outlives it.
    spawn epmd "epmd running" epmd -d -address 127.0.0.1 -port $((port + 2)) || return 1
    # The last variable makes the script replace itself with the server, which so has its process id.
    spawn rabbitmq "Server startup complete" env HOME="$folder" ERL_EPMD_PORT=$((port + 2)) ERL_EPMD_ADDRESS=127.0.0.1 \
        RABBITMQ_NODENAME=test@localhost RABBITMQ_DIST_PORT=$((port + 3)) RABBITMQ_LOGS=- \
        RABBITMQ_CONF_ENV_FILE=/dev/null RABBITMQ_CONFIG_FILE="$folder/rabbitmq.conf" \
        RABBITMQ_ENABLED_PLUGINS_FILE="$folder/plugins" RABBITMQ_MNESIA_BASE="$folder/data" RABBITMQ_LOG_BASE="$folder" \
        RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}" \
        RUNNING_UNDER_SYSTEMD=true "$bin/rabbitmq-server"
}

halt() {
    end rabbitmq.pid epmd.pid
}

dsn() {
    echo "amqp://tester:$password@127.0.0.1:$port"
}
