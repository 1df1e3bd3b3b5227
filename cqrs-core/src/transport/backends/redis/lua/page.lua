-- Counts one page of the entries after an id. Returns their number and the last id, and no content.
local page = redis.call('XRANGE', stream, '(' .. ARGV[3], ARGV[4], 'COUNT', ARGV[5])
return { #page, #page > 0 and page[#page][1] or ARGV[3] }
