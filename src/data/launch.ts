/** What `mpirun` tells a process through its environment. */
import { isMainThread } from 'node:worker_threads';

export interface Launch {
  /** Intel MPI and MVAPICH have MPICH's launcher and ABI. */
  family: 'Open MPI' | 'MPICH';
  rank: number;
  size: number;
  /** How many of the ranks are on this machine. */
  localSize: number;
}

function read(env: NodeJS.ProcessEnv): Launch | undefined {
  const [family, ...figures] = env.OMPI_COMM_WORLD_SIZE
    ? (['Open MPI', env.OMPI_COMM_WORLD_RANK, env.OMPI_COMM_WORLD_SIZE, env.OMPI_COMM_WORLD_LOCAL_SIZE] as const)
    : (['MPICH', env.PMI_RANK, env.PMI_SIZE, env.MPI_LOCALNRANKS] as const);
  const [rank, size, localSize] = figures.map(Number);
  return size > 1 && rank >= 0 ? { family, rank, size, localSize: localSize || 1 } : undefined;
}

/** Undefined unless this process is to be one of several ranks. */
export const launch = isMainThread && process.env.LONGSPAN_MPI !== 'off' ? read(process.env) : undefined;
