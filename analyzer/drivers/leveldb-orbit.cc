// Takes the place of LevelDB's background job, and runs compaction number $COMPACTION in an orbit
// with no areas. That changes the files under the host, so the program then ends, with status 3.
#include <orbit.h>

#include <cstdlib>
#include <err.h>
#include <unistd.h>

#include "db/db_impl.h"

void leveldb::DBImpl::BGWork(void *argument) {
    static int left = std::atoi(std::getenv("COMPACTION"));
    DBImpl *db = static_cast<DBImpl *>(argument);
    if (--left > 0) return db->BackgroundCall();

    const orbit_entry compact = [](void *arg, void *) -> long {
        (*static_cast<DBImpl **>(arg))->BackgroundCompaction();
        return 0;
    };
    db->mutex_.Lock();
    orbit *ob = orbit_create_with("compaction", compact, nullptr, ORBIT_INHERIT_FDS);
    if (!ob || orbit_call(ob, 0, nullptr, nullptr, &db, sizeof db) != 0)
        errx(1, "%s", orbit_last_error());
    _exit(3);
}
