-- Returns the services that have a subscription.
local services = {}
for service in pairs(positions()) do services[#services + 1] = service end
return services
