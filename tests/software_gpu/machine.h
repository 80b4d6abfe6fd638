/* What a translated module and the machine that runs it both know. It includes no other header,
   since it is compiled for each of a few thousand kernels. */
typedef unsigned char u8, b8;
typedef unsigned short u16, b16;
typedef unsigned int u32, b32;
typedef unsigned long u64, b64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;
typedef _Bool pred;

/* Why a thread has handed control back. */
enum status { AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

/* Some bytes. A list of spans ends with one of size zero. */
struct span { u64 start, size; };

struct kernel {
  /* Runs a thread until its next barrier. Its state starts with an int that is zero at first. */
  enum status (*thread)(void *state, void **parameters);
  u64 state_size, has_barriers;
  const struct span *variables, *shared; /* by address, and by offset into shared memory */
  u64 dynamic_shared_offset;
};

/* The thread that is running. */
extern struct place {
  u32 tid[3], ntid[3], ctaid[3], nctaid[3];
  u32 rank;        /* in its block */
  u32 slots[1024]; /* where each thread leaves a value for its warp */
  u64 shared;      /* the address of shared memory */
  u32 dynamic_size; /* of the part of it that the launch has asked for */
} gpu_place;

/* Returns an address that the kernel may touch, or ends the kernel. */
void *gpu_checked(u64 address, u64 size);
void gpu_abort(const char *why);
void gpu_round(char direction); /* 'n', 'z', 'm' or 'p', as in PTX */
