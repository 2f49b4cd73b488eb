-- For wrk: nine downloads to one upload, each of 1 KiB. The uploads go round 100 files.
local requests, sent = {}, 0

function init()
   for n = 1, 1000 do
      if n % 10 == 0 then
         requests[n] = wrk.format("PUT", "/dav/" .. n, {}, string.rep("x", 1024))
      else
         requests[n] = wrk.format("GET", "/page", {})
      end
   end
end

function request()
   sent = sent % #requests + 1
   return requests[sent]
end
