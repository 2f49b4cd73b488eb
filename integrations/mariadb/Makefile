# Builds the plugin for Debian's MariaDB, from the headers in libmariadbd-dev, and the preload.

ORBIT ?= $(abspath ../..)
ORBIT_LIB_DIR ?= $(ORBIT)/target/release
OUT ?= $(ORBIT)/target/integrations/mariadb
CXXFLAGS ?= -O2 -g

FLAGS = $(CPPFLAGS) -Wall -Wextra -Werror -fPIC -I$(ORBIT)/liborbit/include
LIBS = -L$(ORBIT_LIB_DIR) -Wl,-rpath,$(ORBIT_LIB_DIR) -lorbit

all: $(OUT)/orbit_deadlock.so $(OUT)/keep_kvm.so

$(OUT)/orbit_deadlock.so: $(OUT)/plugin.o $(OUT)/detector.o
	$(CXX) -shared -o $@ $^ -lmysqlservices $(LIBS)

$(OUT)/plugin.o: FLAGS += -DMYSQL_DYNAMIC_PLUGIN -isystem /usr/include/mariadb/server
$(OUT)/%.o: %.cc detector.h
	mkdir -p $(OUT)
	$(CXX) -std=c++17 $(CXXFLAGS) $(FLAGS) -c -o $@ $<

$(OUT)/keep_kvm.so: ../keep_kvm.c
	mkdir -p $(OUT)
	$(CC) $(FLAGS) -shared -o $@ $< $(LIBS)

# For `test`.
$(OUT)/detector_test: $(OUT)/detector_test.o $(OUT)/detector.o
	$(CXX) -o $@ $^ $(LIBS)

.PHONY: all
.DELETE_ON_ERROR:
