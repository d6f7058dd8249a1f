// Follows every access to shared memory, whatever order the threads happen to run in.
// The compiler's thread sanitizer puts a call before each access. These take its runtime's place.

namespace emulator {

constexpr int SEVERAL = -1;

struct Word {
    unsigned long long written, read;  // the latest intervals in which it was
    int writer, reader;
};
static Word words[MOST_SHARED_BYTES / 4];

UNWATCHED static void watch(const void* address, size_t size, bool writes) {
    const size_t start = static_cast<const unsigned char*>(address) - shared_bytes;
    if (start >= MOST_SHARED_BYTES || fault) return;
    if (start + size > shared_size) return void(fault = "an access past the launch's shared memory");
    const int thread = threadIdx.x;
    for (Word* word = words + start / 4; word < words + (start + size + 3) / 4; ++word) {
        const bool others_wrote = word->written == interval && word->writer != thread;
        const bool others_read = word->read == interval && word->reader != thread;
        if (others_wrote || (writes && others_read)) fault = "a race in shared memory: a barrier is missing";
        if (!writes && word->written < block_began) fault = "a read of unset shared memory";
        if (writes) word->written = interval, word->writer = thread;
        else word->read = interval, word->reader = others_read ? SEVERAL : thread;
    }
}

}  // namespace emulator

#define HOOK extern "C" UNWATCHED void
#define HOOKS(kind, size)                                                             \
    HOOK __tsan_##kind##read##size(void* at) { emulator::watch(at, size, false); }    \
    HOOK __tsan_##kind##write##size(void* at) { emulator::watch(at, size, true); }
HOOKS(, 1) HOOKS(, 2) HOOKS(, 4) HOOKS(, 8) HOOKS(, 16)
HOOKS(unaligned_, 2) HOOKS(unaligned_, 4) HOOKS(unaligned_, 8) HOOKS(unaligned_, 16)
HOOK __tsan_read_range(void* at, size_t size) { emulator::watch(at, size, false); }
HOOK __tsan_write_range(void* at, size_t size) { emulator::watch(at, size, true); }
HOOK __tsan_func_entry(void*) {}
HOOK __tsan_func_exit(void*) {}
HOOK __tsan_init() {}
