/* Runs a grid, one thread at a time, and guards memory. It is compiled after machine.h. */
#include <fenv.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct place gpu_place;

/* Each byte of device memory has an owner: zero if it is not allocated, else its device plus one.
   Shared memory is at the start. */
static u8 *owners, owner;
static u64 memory, memory_size;
static struct span stack, states;
static const struct span *variables;
static jmp_buf escape;
static char fault[200];

void gpu_attach(u64 start, u8 *owner_of_each_byte, u64 size) {
  gpu_place.shared = memory = start, owners = owner_of_each_byte, memory_size = size;
}

void gpu_abort(const char *why) {
  snprintf(fault, sizeof fault, "%s, in thread %u of block %u", why, gpu_place.rank,
           gpu_place.ctaid[0]);
  longjmp(escape, 1);
}

void gpu_round(char direction) {
  fesetround(direction == 'z'   ? FE_TOWARDZERO
             : direction == 'm' ? FE_DOWNWARD
             : direction == 'p' ? FE_UPWARD
                                : FE_TONEAREST);
}

static int holds(struct span span, u64 address, u64 size) {
  return address >= span.start && address + size <= span.start + span.size;
}

void *gpu_checked(u64 address, u64 size) {
  u64 offset = address - memory;
  if (address & (size - 1)) gpu_abort("a misaligned access");
  if (offset < memory_size) {
    if (owners[offset] == owner && owners[offset + size - 1] == owner) return (void *)address;
    if (owners[offset] && owners[offset] != owner) gpu_abort("an access to another device");
  } else {
    if (holds(stack, address, size) || holds(states, address, size)) return (void *)address;
    for (const struct span *variable = variables; variable->size; variable++)
      if (holds(*variable, address, size)) return (void *)address;
  }
  gpu_abort("an access out of bounds");
}

static void fill_shared(u8 *bytes, const struct kernel *kernel, u64 dynamic_size, int value) {
  for (const struct span *array = kernel->shared; array->size; array++)
    memset(bytes + array->start, value, array->size);
  memset(bytes + kernel->dynamic_shared_offset, value, dynamic_size);
}

static void unravel(u64 index, const u32 *shape, u32 *out) {
  out[0] = index % shape[0], out[1] = index / shape[0] % shape[1];
  out[2] = index / shape[0] / shape[1];
}

/* A warp runs until all its lanes wait for the block, and only then does the next one start.
   So a thread that does not wait for another's write misses it, in one order or the other. */
static void run_block(const struct kernel *kernel, void **parameters, int n, int reversed) {
  enum status status[1024];
  int n_warps = (n + 31) / 32;
  for (int round = 0, is_live = 1; is_live; round++) {
    is_live = 0;
    for (int warp = 0; warp < n_warps; warp++)
      for (int pass = 0, is_busy = 1; is_busy; pass++) {
        is_busy = 0;
        for (int k = 32 * warp; k < 32 * warp + 32; k++) {
          int rank = reversed ? 32 * n_warps - 1 - k : k;
          if (rank >= n) continue;
          int *state = (int *)(states.start + kernel->state_size * rank * kernel->has_barriers);
          if (round == 0 && pass == 0) *state = 0;
          else if (status[rank] == DONE || (pass && status[rank] == AT_BLOCK_BARRIER)) continue;
          if (gpu_place.ntid[0] == n) gpu_place.tid[0] = rank;
          else unravel(rank, gpu_place.ntid, gpu_place.tid);
          gpu_place.rank = rank;
          status[rank] = kernel->thread(state, parameters);
          is_busy |= status[rank] == AT_WARP_BARRIER;
          is_live |= status[rank] == AT_BLOCK_BARRIER;
        }
      }
  }
}

/* `shape` is the grid's three sizes and then a block's. Returns a fault, or null. */
const char *gpu_launch(const struct kernel *kernel, const u32 *shape, u64 dynamic_size,
                       void **parameters, int device, int reversed) {
  u64 n_blocks = (u64)shape[0] * shape[1] * shape[2];
  int n = shape[3] * shape[4] * shape[5];
  memcpy(gpu_place.nctaid, shape, 12), memcpy(gpu_place.ntid, shape + 3, 12);
  memset(gpu_place.tid, 0, 12), gpu_place.dynamic_size = dynamic_size;
  owner = device + 1, variables = kernel->variables, fault[0] = 0;
  stack.size = 1 << 16, stack.start = (u64)__builtin_frame_address(0) - stack.size;
  states.size = kernel->state_size * (kernel->has_barriers ? n : 1);
  states.start = (u64)aligned_alloc(16, states.size);
  fill_shared(owners, kernel, dynamic_size, owner);
  if (!setjmp(escape))
    for (u64 k = 0; k < n_blocks; k++) {
      unravel(reversed ? n_blocks - 1 - k : k, gpu_place.nctaid, gpu_place.ctaid);
      fill_shared((u8 *)memory, kernel, dynamic_size, 0xFF); /* which reads as NaN */
      run_block(kernel, parameters, n, reversed);
    }
  fill_shared(owners, kernel, dynamic_size, 0);
  free((void *)states.start);
  return fault[0] ? fault : NULL;
}
