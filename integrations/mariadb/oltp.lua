-- sysbench's read-write test, for a server that ends a victim's statement and not its transaction.
package.path = package.path .. ";/usr/share/sysbench/?.lua"
dofile("/usr/share/sysbench/oltp_read_write.lua")

function sysbench.hooks.before_restart_event()
   con:query("ROLLBACK")
end
