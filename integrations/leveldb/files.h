// Files for the task. Each system call leaves the guest, and each fresh page faults, so these move
// large blocks through buffers that are used again.
#ifndef LEVELDB_ORBIT_FILES_H
#define LEVELDB_ORBIT_FILES_H

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fcntl.h>
#include <memory>
#include <string>
#include <unistd.h>
#include <utility>
#include <vector>

#include "leveldb/env.h"

namespace leveldb_orbit {

// A file and its buffer.
class Buffered {
  protected:
    static constexpr size_t kLarge = 512 << 10, kSmall = 32 << 10;

    Buffered(const std::string &path, size_t capacity) : path_(path), capacity_(capacity) {
        if (capacity == kLarge && !spare_.empty()) {
            buffer_ = spare_.back();
            spare_.pop_back();
        } else {
            buffer_ = new char[capacity];
        }
    }
    ~Buffered() {
        if (fd_ >= 0) close(fd_);
        if (capacity_ == kLarge)
            spare_.push_back(buffer_);
        else
            delete[] buffer_;
    }
    leveldb::Status Open(int flags) const {
        return Check(fd_ = open(path_.c_str(), flags | O_CLOEXEC, 0644));
    }
    leveldb::Status Shut() const { return Check(close(std::exchange(fd_, -1))); }
    leveldb::Status Check(long result) const {
        return result < 0 ? leveldb::Status::IOError(path_, strerror(errno)) : leveldb::Status();
    }

    inline static std::vector<char *> spare_; // Only an orbit's own copy is ever filled.
    const std::string path_;
    const size_t capacity_;
    char *buffer_;
    mutable int fd_ = -1;

  public:
    Buffered(const Buffered &) = delete;
    Buffered &operator=(const Buffered &) = delete;
};

// After a repair, one compaction reads every table at once. So only the first few readers keep a
// descriptor and a large buffer, and the task stays within the eight descriptors that it is sure
// of.
class Reader final : public leveldb::RandomAccessFile, Buffered {
  public:
    explicit Reader(const std::string &path) : Buffered(path, kept_ < kMostKept ? kLarge : kSmall) {
        kept_ += is_kept();
    }
    ~Reader() override { kept_ -= is_kept(); }

    // The table cache must hear of a missing file at once, to try its older name.
    leveldb::Status Probe() const {
        leveldb::Status status = Open(O_RDONLY);
        return status.ok() && !is_kept() ? Shut() : status;
    }

    leveldb::Status Read(uint64_t offset, size_t size, leveldb::Slice *result,
                         char *scratch) const override {
        size_t done = 0;
        for (uint64_t at = offset; done < size; at = offset + done) {
            if (at < start_ || at >= end_) {
                if (leveldb::Status status = Fill(at); !status.ok()) return status;
                if (end_ == at) break;
            }
            size_t part = std::min(size - done, end_ - at);
            memcpy(scratch + done, buffer_ + (at - start_), part);
            done += part;
        }
        *result = {scratch, done};
        return {};
    }

  private:
    static constexpr int kMostKept = 6;

    bool is_kept() const { return capacity_ == kLarge; }

    leveldb::Status Fill(uint64_t at) const {
        if (leveldb::Status status = fd_ < 0 ? Open(O_RDONLY) : leveldb::Status(); !status.ok())
            return status;
        ssize_t got = pread(fd_, buffer_, capacity_, static_cast<off_t>(at));
        leveldb::Status status = Check(got);
        start_ = at;
        end_ = at + std::max<ssize_t>(got, 0);
        if (!is_kept()) Shut();
        return status;
    }

    inline static int kept_;
    mutable uint64_t start_ = 0, end_ = 0; // The part of the file that the buffer holds.
};

class Writer final : public leveldb::WritableFile, Buffered {
  public:
    explicit Writer(const std::string &path)
        : Buffered(path, kLarge), opened_(Open(O_WRONLY | O_CREAT | O_TRUNC)) {}

    const leveldb::Status &opened() const { return opened_; }

    leveldb::Status Append(const leveldb::Slice &data) override {
        leveldb::Status status;
        for (size_t done = 0; done < data.size() && status.ok();) {
            size_t part = std::min(data.size() - done, capacity_ - used_);
            memcpy(buffer_ + used_, data.data() + done, part);
            done += part;
            used_ += part;
            if (used_ == capacity_) status = Drain();
        }
        return status;
    }
    // The table builder flushes after each block, but nobody reads a table before it is synced.
    leveldb::Status Flush() override { return {}; }
    leveldb::Status Sync() override {
        leveldb::Status status = Drain();
        return status.ok() ? Check(fdatasync(fd_)) : status;
    }
    leveldb::Status Close() override {
        leveldb::Status status = Drain(), closed = Shut();
        return status.ok() ? closed : status;
    }

  private:
    leveldb::Status Drain() {
        for (size_t done = 0; done < used_;) {
            ssize_t wrote = write(fd_, buffer_ + done, used_ - done);
            if (wrote < 0) return Check(wrote);
            done += wrote;
        }
        used_ = 0;
        return {};
    }

    const leveldb::Status opened_;
    size_t used_ = 0;
};

// Makes LevelDB's table cache read through a Reader.
class ReaderEnv final : public leveldb::EnvWrapper {
  public:
    using EnvWrapper::EnvWrapper;

    leveldb::Status NewRandomAccessFile(const std::string &path,
                                        leveldb::RandomAccessFile **result) override {
        auto reader = std::make_unique<Reader>(path);
        leveldb::Status status = reader->Probe();
        *result = status.ok() ? reader.release() : nullptr;
        return status;
    }
};

} // namespace leveldb_orbit
#endif
