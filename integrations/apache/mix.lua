-- For wrk: one request in ten goes through the balancer.
local direct, balanced
local sent = 0

function init()
   direct, balanced = wrk.format("GET", "/page"), wrk.format("GET", "/pool/page")
end

function request()
   sent = sent + 1
   return sent % 10 == 0 and balanced or direct
end
