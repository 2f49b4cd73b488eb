# Builds the VMOD for Debian's Varnish, from the headers in libvarnishapi-dev, and the preload.

ORBIT ?= $(abspath ../..)
ORBIT_LIB_DIR ?= $(ORBIT)/target/release
OUT ?= $(ORBIT)/target/integrations/varnish
CFLAGS ?= -O2 -g

BUILD = $(CC) $(CPPFLAGS) $(CFLAGS) -Wall -Wextra -Werror -shared -fPIC -I$(ORBIT)/liborbit/include
LIBS = -L$(ORBIT_LIB_DIR) -Wl,-rpath,$(ORBIT_LIB_DIR) -lorbit

all: $(OUT)/libvmod_orbit_pool.so $(OUT)/keep_kvm.so

$(OUT)/libvmod_orbit_pool.so: vmod_orbit_pool.c policy.c $(OUT)/vcc_if.c policy.h
	$(BUILD) -D_GNU_SOURCE -I$(OUT) -isystem /usr/include/varnish -o $@ $(filter %.c,$^) \
		-lvarnishapi $(LIBS)

$(OUT)/vcc_if.c: vmod_orbit_pool.vcc
	mkdir -p $(OUT)
	cd $(OUT) && touch config.h && /usr/bin/python3 /usr/share/varnish/vmodtool.py $(abspath $<)

$(OUT)/keep_kvm.so: ../keep_kvm.c
	mkdir -p $(OUT)
	$(BUILD) -o $@ $< $(LIBS)

.PHONY: all
.DELETE_ON_ERROR:
