/** What `mpirun` or Slurm's `srun` tells a process through its environment. */
import { isMainThread } from 'node:worker_threads';

export interface Launch {
  /** Intel MPI and MVAPICH have MPICH's launcher and ABI. Either library may be built for PMIx. */
  family: 'Open MPI' | 'MPICH' | 'PMIx';
  rank: number;
  size: number;
  /** How many of the ranks are on this machine. */
  localSize: number;
}

/** Slurm lists the tasks of its nodes as "2(x3),1". */
function slurmLocalSize({ SLURM_STEP_TASKS_PER_NODE: list = '', SLURM_NODEID: node }: NodeJS.ProcessEnv) {
  let before = 0;
  for (const [, tasks, nodes = 1] of list.matchAll(/(\d+)(?:\(x(\d+)\))?/g)) {
    before += Number(nodes);
    if (Number(node) < before) return tasks;
  }
  return undefined;
}

export function readLaunch(env: NodeJS.ProcessEnv): Launch | undefined {
  const [family, ...figures] = env.OMPI_COMM_WORLD_SIZE
    ? (['Open MPI', env.OMPI_COMM_WORLD_RANK, env.OMPI_COMM_WORLD_SIZE, env.OMPI_COMM_WORLD_LOCAL_SIZE] as const)
    : env.PMI_SIZE
      ? (['MPICH', env.PMI_RANK, env.PMI_SIZE, env.MPI_LOCALNRANKS ?? slurmLocalSize(env)] as const)
      : (['PMIx', env.PMIX_RANK, env.SLURM_STEP_NUM_TASKS, slurmLocalSize(env)] as const);
  const [rank, size, localSize] = figures.map(Number);
  return size > 1 && rank >= 0 ? { family, rank, size, localSize: localSize || 1 } : undefined;
}

const mayJoin = isMainThread && process.env.LONGSPAN_MPI !== 'off';

/** Undefined unless this process is to be one of several ranks. */
export const launch = mayJoin ? readLaunch(process.env) : undefined;

/** Whether `srun` started several tasks, and gave them no way to find each other. */
export const isStrayTask = mayJoin && !launch && Number(process.env.SLURM_STEP_NUM_TASKS) > 1;
