/* A warp of 32 threads, as fibres, and the one symbol by which CUDA's driver is found.

   Each thread runs alone until its next barrier, shuffle or vote. That is the schedule under
   which a missing barrier does the most harm. */

#include <stdint.h>
#include <stdlib.h>
#include <ucontext.h>

enum { THREADS = 32, HOST = THREADS, STACK_BYTES = 1 << 19 };

int ignores_barriers;
int (*find_function)(const char *name, void **function);

static void *resume_at[THREADS + 1][5], *meeting_place, *arguments;
static void (*entry)(void *);
static int thread, block, diverged;
/* Two of each in turn, since a thread may post its next value before others have read its last. */
static int32_t posted[2][THREADS];
static int turn[THREADS];
static uint64_t paths[THREADS]; /* a hash of the branches that each thread has taken */

static __attribute__((noipa)) void resume(int other) {
    thread = other;
    __builtin_longjmp(resume_at[other], 1);
}

static __attribute__((noipa)) void yield_to(int other) {
    if (!__builtin_setjmp(resume_at[thread])) resume(other);
}

/* Returns once every thread has come to the same place. */
static void meet(void *place) {
    if (thread == 0) meeting_place = place;
    if (place != meeting_place) {
        diverged = 1;
        resume(HOST);
    }
    yield_to((thread + 1) % THREADS);
}

static int32_t *exchange(int32_t value, void *place) {
    int32_t *values = posted[turn[thread] ^= 1];
    values[thread] = value;
    meet(place);
    return values;
}

void branch(_Bool is_taken) { paths[thread] = (paths[thread] + is_taken + 1) * 1099511628211u; }

int thread_index(void) { return thread; }

int block_index(void) { return block; }

void barrier(int mask) {
    if (!ignores_barriers) meet(__builtin_return_address(0));
}

int32_t shuffle(int mask, int32_t value, int source, int last) {
    return exchange(value, __builtin_return_address(0))[source & last];
}

uint32_t ballot(int mask, unsigned char vote) {
    int32_t *votes = exchange(vote & 1, __builtin_return_address(0));
    uint32_t all = 0;
    for (int other = 0; other < THREADS; other++) all |= (uint32_t)votes[other] << other;
    return all;
}

static void run_thread(void) {
    yield_to(HOST);
    entry(arguments);
    meet(NULL);
    resume(HOST);
}

static __attribute__((noipa)) void start_thread(int index) {
    static char *stacks;
    static ucontext_t context;
    if (!stacks) stacks = malloc((size_t)THREADS * STACK_BYTES);
    getcontext(&context);
    /* Staggered, so that the stacks' tops do not share one set of the processor's cache. */
    context.uc_stack.ss_sp = stacks + (size_t)index * STACK_BYTES;
    context.uc_stack.ss_size = STACK_BYTES - 1088 * index;
    makecontext(&context, run_thread, 0);
    turn[thread = index] = 0;
    if (!__builtin_setjmp(resume_at[HOST])) setcontext(&context);
}

/* Returns whether the threads branched apart. */
int run_warp(void (*function)(void *), void *words, int index) {
    entry = function, arguments = words, block = index, diverged = 0;
    for (int each = 0; each < THREADS; each++) paths[each] = 0, start_thread(each);
    yield_to(0);
    for (int each = 0; each < THREADS; each++) diverged |= paths[each] != paths[0];
    return diverged;
}

int cuGetProcAddress_v2(const char *name, void **function, int version, uint64_t flags, void *status) {
    return find_function(name, function);
}
