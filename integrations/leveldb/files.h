// Files for the task. Each system call leaves the guest, and each fresh page faults, so these move
// large blocks through buffers that are used again.
#ifndef LEVELDB_ORBIT_FILES_H
#define LEVELDB_ORBIT_FILES_H

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fcntl.h>
#include <string>
#include <unistd.h>
#include <vector>

#include "leveldb/env.h"

namespace leveldb_orbit {

// An open file and its buffer.
class Buffered {
  protected:
    static constexpr size_t kCapacity = 512 << 10;

    Buffered(const std::string &path, int flags) : path_(path) {
        if (spare_.empty()) spare_.push_back(new char[kCapacity]);
        buffer_ = spare_.back();
        spare_.pop_back();
        fd_ = open(path.c_str(), flags | O_CLOEXEC, 0644);
        opened_ = Check(fd_);
    }
    ~Buffered() {
        if (fd_ >= 0) close(fd_);
        spare_.push_back(buffer_);
    }
    leveldb::Status Check(long result) const {
        return result < 0 ? leveldb::Status::IOError(path_, strerror(errno)) : leveldb::Status();
    }

    inline static std::vector<char *> spare_; // Only an orbit's own copy is ever filled.
    const std::string path_;
    leveldb::Status opened_;
    char *buffer_;
    int fd_;

  public:
    Buffered(const Buffered &) = delete;
    Buffered &operator=(const Buffered &) = delete;
    const leveldb::Status &opened() const { return opened_; }
};

class Reader final : public leveldb::RandomAccessFile, public Buffered {
  public:
    explicit Reader(const std::string &path) : Buffered(path, O_RDONLY) {}

    leveldb::Status Read(uint64_t offset, size_t size, leveldb::Slice *result,
                         char *scratch) const override {
        size_t done = 0;
        for (uint64_t at = offset; done < size; at = offset + done) {
            if (at < start_ || at >= end_) {
                ssize_t got = pread(fd_, buffer_, kCapacity, static_cast<off_t>(at));
                if (got < 0) return Check(got);
                if (got == 0) break;
                start_ = at;
                end_ = at + got;
            }
            size_t part = std::min(size - done, end_ - at);
            memcpy(scratch + done, buffer_ + (at - start_), part);
            done += part;
        }
        *result = {scratch, done};
        return {};
    }

  private:
    mutable uint64_t start_ = 0, end_ = 0; // The part of the file that the buffer holds.
};

class Writer final : public leveldb::WritableFile, public Buffered {
  public:
    explicit Writer(const std::string &path) : Buffered(path, O_WRONLY | O_CREAT | O_TRUNC) {}

    leveldb::Status Append(const leveldb::Slice &data) override {
        leveldb::Status status;
        for (size_t done = 0; done < data.size() && status.ok();) {
            size_t part = std::min(data.size() - done, kCapacity - used_);
            memcpy(buffer_ + used_, data.data() + done, part);
            done += part;
            used_ += part;
            if (used_ == kCapacity) status = Drain();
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
        leveldb::Status status = Drain(), closed = Check(close(fd_));
        fd_ = -1;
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

    size_t used_ = 0;
};

// Makes LevelDB's table cache read through a Reader.
class ReaderEnv final : public leveldb::EnvWrapper {
  public:
    using EnvWrapper::EnvWrapper;

    leveldb::Status NewRandomAccessFile(const std::string &path,
                                        leveldb::RandomAccessFile **result) override {
        auto *reader = new Reader(path);
        leveldb::Status status = reader->opened();
        if (!status.ok()) delete reader;
        *result = status.ok() ? reader : nullptr;
        return status;
    }
};

} // namespace leveldb_orbit
#endif
