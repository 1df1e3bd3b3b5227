-- Creates the subscription, unless it exists. Takes whether it starts at the oldest event.
if not position() then redis.call('HSET', TOPIC, position_field, ARGV[3] == '1' and '0-0' or head()) end
