# Builds libleveldb-orbit.a: Debian's libleveldb.a, with compaction in an orbit.

ORBIT ?= $(abspath ../..)
ORBIT_LIB_DIR ?= $(ORBIT)/target/release
OUT ?= $(ORBIT)/target/integrations/leveldb
# The source package, for its private headers and db_bench.
SOURCE ?= $(ORBIT)/target/integrations/leveldb/source
STOCK ?= $(shell $(CXX) -print-file-name=libleveldb.a)
CXXFLAGS ?= -O2 -g

FLAGS = $(CPPFLAGS) $(CXXFLAGS) -std=c++17 -fPIC -DLEVELDB_PLATFORM_POSIX -isystem $(SOURCE)
# Debian's library keeps its assertions, and its private classes have another layout without them.
OURS = $(FLAGS) -UNDEBUG -Wall -Wextra -Werror -I$(ORBIT)/liborbit/include
LIBS = -lsnappy -pthread
ORBIT_LIBS = $(LIBS) -L$(ORBIT_LIB_DIR) -Wl,-rpath,$(ORBIT_LIB_DIR) -lorbit

$(OUT)/libleveldb-orbit.a: $(OUT)/db_impl.cc.o $(OUT)/compaction.o $(OUT)/merge.o
	cp $(STOCK) $@
	$(AR) rs $@ $^

# The two renamed calls also make the linker take compaction.o, and with it our DoCompactionWork.
$(OUT)/db_impl.cc.o: $(STOCK) | $(SOURCE)
	$(AR) p $(STOCK) $(@F) >$@
	objcopy --weaken-symbol _ZN7leveldb6DBImpl16DoCompactionWorkEPNS0_15CompactionStateE \
		--redefine-sym _ZN7leveldb10VersionSet7RecoverEPb=leveldb_orbit_open \
		--redefine-sym _ZN7leveldb10VersionSetD1Ev=leveldb_orbit_close $@

$(OUT)/compaction.o: OURS += -fno-access-control
$(OUT)/%.o: %.cc merge.h files.h | $(SOURCE)
	$(CXX) $(OURS) -c -o $@ $<

$(SOURCE):
	./fetch-source $@

$(shell mkdir -p $(OUT))

# For `test` and `bench`. A merge-faultN.o fails in the first N attempts at each compaction.
$(OUT)/merge-fault%.o: merge.cc merge.h files.h | $(SOURCE)
	$(CXX) $(OURS) -O0 -DINJECT_FAULT=$* -c -o $@ $<
$(OUT)/exercise-fault%: $(OUT)/exercise.o $(OUT)/merge-fault%.o $(OUT)/libleveldb-orbit.a
	$(CXX) -o $@ $^ $(ORBIT_LIBS)
$(OUT)/db_bench.o: | $(SOURCE)
	$(CXX) $(FLAGS) -DNDEBUG -r -o $@ $(SOURCE)/benchmarks/db_bench.cc $(SOURCE)/util/histogram.cc \
		$(SOURCE)/util/testutil.cc
$(OUT)/%-orbit: $(OUT)/%.o $(OUT)/libleveldb-orbit.a
	$(CXX) -o $@ $^ $(ORBIT_LIBS)
$(OUT)/%-inline: $(OUT)/%.o
	$(CXX) -o $@ $^ $(STOCK) $(LIBS)

.SECONDARY:
.DELETE_ON_ERROR:
