# Builds the modules and the preload for Debian's Apache, from the headers in apache2-dev.

ORBIT ?= $(abspath ../..)
ORBIT_LIB_DIR ?= $(ORBIT)/target/release
OUT ?= $(ORBIT)/target/integrations/apache
CFLAGS ?= -O2 -g

HEADERS := $(shell apxs -q INCLUDEDIR) $(shell apr-1-config --includedir)
LINK_ORBIT = -L$(ORBIT_LIB_DIR) -Wl,-rpath,$(ORBIT_LIB_DIR) -lorbit

all: $(addprefix $(OUT)/,mod_lbmethod_orbit.so mod_orbit_watchdog.so liborbit_locks.so)

$(OUT)/mod_lbmethod_orbit.so: mod_lbmethod_orbit.c choose.c choose.h push.h support.h
$(OUT)/mod_orbit_watchdog.so: mod_orbit_watchdog.c watch.c watch.h locks.h push.h support.h
$(OUT)/mod_lbmethod_orbit.so $(OUT)/mod_orbit_watchdog.so: LDLIBS = $(LINK_ORBIT)
$(OUT)/liborbit_locks.so: locks_preload.c locks.h
$(OUT)/mod_test_locks.so: mod_test_locks.c

$(OUT)/%.so:
	mkdir -p $(OUT)
	$(CC) -D_GNU_SOURCE $(CPPFLAGS) $(CFLAGS) -Wall -Wextra -Werror -shared -fPIC -pthread \
		-I$(ORBIT)/liborbit/include $(addprefix -isystem ,$(HEADERS)) -o $@ $(filter %.c,$^) $(LDLIBS)

.PHONY: all
