# Builds the module for Debian's nginx, from the headers in nginx-dev.

ORBIT ?= $(abspath ../..)
ORBIT_LIB_DIR ?= $(ORBIT)/target/release
OUT ?= $(ORBIT)/target/integrations/nginx
NGINX ?= /usr/share/nginx/src
# Where nginx's configure script leaves the two headers that it writes.
CONFIGURED ?= $(ORBIT)/target/integrations/nginx/configured
CFLAGS ?= -O2 -g

SOURCES = ngx_http_orbit_dav_module.c put.c
HEADERS = $(CONFIGURED)/objs $(addprefix $(NGINX)/src/,core event event/modules event/quic os/unix \
	http http/modules http/v2 http/v3)

$(OUT)/ngx_http_orbit_dav_module.so: $(SOURCES) put.h $(CONFIGURED)/objs/Makefile
	mkdir -p $(OUT)
	$(CC) $(CPPFLAGS) $(CFLAGS) -Wall -Wextra -Werror -shared -fPIC -I$(ORBIT)/liborbit/include \
		$(addprefix -isystem ,$(HEADERS)) -o $@ $(SOURCES) \
		-L$(ORBIT_LIB_DIR) -Wl,-rpath,$(ORBIT_LIB_DIR) -lorbit

$(CONFIGURED)/objs/Makefile: $(NGINX)/conf_flags
	mkdir -p $(CONFIGURED)
	ln -sf $(NGINX)/auto $(NGINX)/src $(CONFIGURED)
	cd $(CONFIGURED) && bash -c '. $(NGINX)/conf_flags && sh $(NGINX)/configure "$${NGX_CONF_FLAGS[@]}"' >log

.DELETE_ON_ERROR:
