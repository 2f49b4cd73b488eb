// A program around LevelDB, so that the library is analyzed and audited as one would use it. It
// fills a database twice over, which brings flushes, automatic compactions and a manual one.
#include <string>

#include "leveldb/db.h"
#include "leveldb/filter_policy.h"

static bool use_database(const leveldb::Options &options, const char *directory) {
    leveldb::DB *db = nullptr;
    if (!leveldb::DB::Open(options, directory, &db).ok()) return false;

    const leveldb::Snapshot *snapshot = db->GetSnapshot();
    std::string value;
    for (int i = 0; i < 500; i++) {
        const std::string key = "a key that is not short " + std::to_string(i * 7 % 101);
        db->Get(leveldb::ReadOptions(), key, &value);
        db->Put(leveldb::WriteOptions(), key, std::string(1000, 'v'));
        if (i % 9 == 0) db->Delete(leveldb::WriteOptions(), key);
    }
    const leveldb::Slice first("a key that is"), last("a key that is not short 9");
    db->CompactRange(&first, &last);
    db->ReleaseSnapshot(snapshot);
    delete db;
    return true;
}

int main(int argc, char **argv) {
    leveldb::Options options;
    options.create_if_missing = true;
    options.write_buffer_size = 64 << 10;
    options.filter_policy = leveldb::NewBloomFilterPolicy(10);
    const bool done = argc == 2 && use_database(options, argv[1]) && use_database(options, argv[1]);
    delete options.filter_policy;
    return done ? 0 : 1;
}
