/* Preloaded, this counts a process's MPI calls, whichever library makes them. For x86-64, where
   MPICH's arguments are all integers or pointers and spare ones do no harm. */
#include <dlfcn.h>

typedef long word;
#define PARAMETERS word a, word b, word c, word d, word e, word f, word g, word h, word i, word j

long reductions, messages, other_collectives;

#define COUNT_TIMES(name, counter, times)                                             \
    int MPI_##name(PARAMETERS) {                                                      \
        static int (*call)(PARAMETERS);                                               \
        if (!call) call = dlsym(dlopen("libmpi.so.12", RTLD_LAZY), "PMPI_" #name);    \
        counter += (times);                                                           \
        return call(a, b, c, d, e, f, g, h, i, j);                                    \
    }
/* The second form takes large counts, and PETSc and mpi4py prefer it. */
#define COUNT_BOTH(name, counter) COUNT_TIMES(name, counter, 1) COUNT_TIMES(name##_c, counter, 1)

COUNT_BOTH(Allreduce, reductions)
COUNT_BOTH(Iallreduce, reductions)
COUNT_BOTH(Reduce, reductions)
COUNT_BOTH(Send, messages)
COUNT_BOTH(Isend, messages)
COUNT_BOTH(Issend, messages)
COUNT_BOTH(Recv, messages)
COUNT_BOTH(Irecv, messages)
COUNT_TIMES(Start, messages, 1)
COUNT_TIMES(Startall, messages, (int)a)
/* With one neighbour, each of these is a send and a receive. */
COUNT_TIMES(Neighbor_alltoallv, messages, 2)
COUNT_TIMES(Ineighbor_alltoallv, messages, 2)
COUNT_BOTH(Bcast, other_collectives)
COUNT_BOTH(Gather, other_collectives)
COUNT_BOTH(Gatherv, other_collectives)
COUNT_BOTH(Scatterv, other_collectives)
COUNT_BOTH(Allgather, other_collectives)
COUNT_BOTH(Allgatherv, other_collectives)
COUNT_BOTH(Alltoall, other_collectives)
COUNT_BOTH(Alltoallv, other_collectives)
COUNT_TIMES(Barrier, other_collectives, 1)
