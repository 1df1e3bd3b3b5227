-- Deletes the subscription, with its queue and its failure store.
redis.call('HDEL', TOPIC, position_field)
redis.call('DEL', QUEUE, DELAYED, FAILED)
