// Runs kernels that were translated from PTX. A thread is a coroutine, which yields at a barrier or a shuffle.
// Every access is checked for bounds, alignment and races.
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
typedef uint8_t u8, b8; typedef uint16_t u16, b16; typedef uint32_t u32, b32; typedef uint64_t u64, b64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef float f32; typedef double f64; typedef _Bool pred;
#define OP static __attribute__((noinline))
#define LANES(i, mask) for (u32 rest = mask, i; rest && (i = __builtin_ctz(rest), 1); rest &= rest - 1)
enum { LOAD, STORE, ATOMIC, GLOBAL = 40, SHARED = 24, STACK = 1 << 17, MOST_TRACE = 1 << 25 };
typedef struct { u32 thread, epoch; } Stamp;
typedef struct { u8 *data; u64 size, item, writable; Stamp (*last)[3]; } Buffer;  // number k is at k + 1 << its space
typedef struct { int size, accesses, join; } Block;  // block 0 is the exit
typedef struct { void (*run)(void); const Block *blocks; const int *shared; } Kernel;
typedef struct { ucontext_t context; int barrier, shuffle; u32 offered, from, given; u64 *trace, length, room, at, executed; char stack[STACK]; } Thread;
static struct { u64 threads, warps, instructions, longest, issued, traffic[3][3]; } cost;
static ucontext_t scheduler;
static Thread *me;
static Buffer *global, shared[64];
static u8 **param;
static u32 tid, ntid, ctaid, nctaid, globals, shareds, epoch, first_epoch;  // a block or a barrier starts an epoch
static int error;
static char message[200];

static f32 to_f32(u64 a) { f32 x; memcpy(&x, &a, 4); return x; }
static f64 to_f64(u64 a) { f64 x; memcpy(&x, &a, 8); return x; }
static u64 of_f32(f32 x) { u32 a = 0x7fffffff; if (x == x) memcpy(&a, &x, 4); return a; }
static u64 of_f64(f64 x) { u64 a; memcpy(&a, &x, 8); return a; }
static f32 ftz(f32 x) { return fabsf(x) < FLT_MIN ? copysignf(0, x) : x; }
static f64 least(f64 a, f64 b) { return b != b || a < b || (a == b && signbit(a)) ? a : b; }
static f64 ulp(f64 x) { return ldexp(1, ilogb(x) - 23); }
static f32 approx(f64 x, f64 bound) {  // the last rounding adds the other half ulp
    if (!error || !isnormal(x)) return x;
    int sign = error != 2 ? error : of_f64(x) * 0x9e3779b97f4a7c15 >> 63 ? 1 : -1;
    return x + sign * copysign(bound - ulp(x) / 2, x);
}
static f32 ulps(f64 x, int n) { return approx(x, n * ulp(x)); }

static void fault(const char *what, int line) {
    snprintf(message, sizeof message, "%s at PTX line %d, block %u, thread %u", what, line, ctaid, tid);
    setcontext(&scheduler);
}
OP void note(u64 entry, int line) {  // a basic block, or a global address
    if (me->length == MOST_TRACE) fault("no end in sight", line);
    if (me->length == me->room) me->trace = realloc(me->trace, 8 * (me->room = 2 * me->room + 256));
    me->trace[me->length++] = entry;
}
OP void barrier(int line) { me->barrier = line; swapcontext(&me->context, &scheduler); }
OP u32 shuffle(u32 value, u32 apart, u32 clamp, u32 mask, int line) {  // the butterfly, of a whole warp
    if (clamp != 31 || mask != ~0u) fault("a shuffle of part of a warp", line);
    me->offered = value, me->from = (tid ^ apart) % 32, me->shuffle = line;
    swapcontext(&me->context, &scheduler);
    return me->given;
}
static int ordered(Stamp s) {
    return !s.thread || s.thread == 1 + ctaid * ntid + tid || (s.epoch >= first_epoch && s.epoch < epoch);
}
OP void *reach(int space, u64 address, u64 size, u64 kind, int line) {
    u64 number = (address >> space) - 1, at = address & ((1ull << space) - 1);
    Buffer *b = number >= (space == GLOBAL ? globals : shareds) ? 0 : (space == GLOBAL ? global : shared) + number;
    if (!b || at + size > b->size) fault("access out of bounds", line);
    if (at % size) fault("misaligned access", line);
    if (kind != LOAD && !b->writable) fault("write to an input", line);
    if (space == GLOBAL) note(address | kind << 62, line);
    if (b->writable) for (u64 i = at / b->item; i * b->item < at + size; i++) {
        for (int k = 0; k < 3; k++) if ((k != kind || k == STORE) && !ordered(b->last[i][k])) fault("data race", line);
        if (ordered(b->last[i][kind])) b->last[i][kind] = (Stamp){1 + ctaid * ntid + tid, epoch};
    }
    return b->data + at;
}

// Walks a warp's traces in step, until the lanes in `mask` come to block `stop`.
static void replay(const Block *blocks, Thread *warp, u32 mask, u64 stop) {
    Thread *lead = warp + __builtin_ctz(mask);
    while (lead->trace[lead->at] != stop) {
        Block b = blocks[lead->trace[lead->at]];
        cost.issued += b.size;
        for (int k = 1; k <= b.accesses; k++) {
            u64 seen[32], n = 0, *traffic = 0;
            LANES(i, mask) {
                u64 entry = warp[i].trace[warp[i].at + k], j = 0;
                if (!entry) continue;  // predicated off
                traffic = cost.traffic[entry >> 62], traffic[0]++, seen[n] = entry >> 5;
                while (seen[j] != seen[n]) j++;
                n += j == n;
            }
            if (n) traffic[1]++, traffic[2] += n;
        }
        u32 same = 0;
        LANES(i, mask) warp[i].at += 1 + b.accesses, warp[i].executed += b.size;
        LANES(i, mask) same |= (u32)(warp[i].trace[warp[i].at] == lead->trace[lead->at]) << i;
        if (same != mask) replay(blocks, warp, same, b.join), replay(blocks, warp, mask ^ same, b.join);
    }
}

// To its next barrier or its end.
static void run_warp(Thread *threads, u32 first) {
    for (int shuffling = 1; shuffling && !*message;) {
        shuffling = 0;
        for (tid = first, me = threads + first; tid < first + 32 && tid < ntid && !*message; tid++, me++) {
            if (!me->barrier && !me->shuffle) continue;  // it has ended
            me->barrier = me->shuffle = 0;
            swapcontext(&scheduler, &me->context);
            shuffling |= me->shuffle;
        }
        for (u32 t = first; shuffling && t < first + 32 && !*message; t++) {
            if (t >= ntid || threads[t].shuffle != threads[first].shuffle) strcpy(message, "a warp's lanes wait at different shuffles");
            else threads[t].given = threads[first + threads[t].from].offered;
        }
    }
}

static void run_block(const Kernel *kernel, Thread *threads) {
    for (u32 k = 0; k < shareds; k++) memset(shared[k].data, 0xff, shared[k].size), memset(shared[k].last, 0, 24 * shared[k].size);
    for (me = threads; me < threads + ntid; me++) {
        getcontext(&me->context);
        me->context.uc_stack = (stack_t){.ss_sp = me->stack, .ss_size = STACK}, me->context.uc_link = &scheduler;
        makecontext(&me->context, kernel->run, 0);
        me->barrier = 1, me->length = me->at = me->executed = 0;
    }
    first_epoch = epoch + 1;
    for (int waiting = 1; waiting;) {
        epoch++, waiting = 0;
        for (u32 first = 0; first < ntid && !*message; first += 32) run_warp(threads, first);
        for (me = threads; me < threads + ntid; me++) {
            if (waiting && me->barrier && me->barrier != waiting) strcpy(message, "threads wait at different barriers");
            if (me->barrier) waiting = me->barrier;
        }
        if (*message) return;
    }
    for (u32 first = 0; first < ntid; first += 32) {
        u32 mask = ntid - first < 32 ? (1u << (ntid - first)) - 1 : ~0u;
        u64 longest = 0;
        replay(kernel->blocks, threads + first, mask, 0);
        LANES(i, mask) {
            Thread *t = threads + first + i;
            cost.threads++, cost.instructions += t->executed, longest = t->executed > longest ? t->executed : longest;
            free(t->trace), t->trace = 0, t->room = 0;
        }
        cost.warps++, cost.longest += longest;
    }
}

const char *launch(const Kernel *kernel, u32 grid, u32 block, u8 **values, Buffer *buffers, u32 n, int way, void *counts) {
    Thread *threads = calloc(block, sizeof *threads);
    nctaid = grid, ntid = block, param = values, global = buffers, globals = n, error = way, epoch = *message = 0;
    memset(&cost, 0, sizeof cost);
    for (shareds = 0; (n = kernel->shared[shareds]); shareds++) shared[shareds] = (Buffer){malloc(n), n, 1, 1, malloc(24 * n)};
    for (n = 0; n < globals; n++) global[n].last = calloc(global[n].writable * global[n].size / global[n].item + 1, 24);
    for (ctaid = 0; ctaid < grid && !*message; ctaid++) run_block(kernel, threads);
    for (n = 0; n < shareds; n++) free(shared[n].data), free(shared[n].last);
    for (n = 0; n < globals; n++) free(global[n].last);
    for (n = 0; n < block; n++) free(threads[n].trace);
    free(threads), memcpy(counts, &cost, sizeof cost);
    return message;
}
