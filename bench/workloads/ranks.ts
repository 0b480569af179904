import { join } from 'node:path';
import { ask } from '../process';
import type { Measurement, Workload } from '../workload';
import { logFor } from './sasrec';

/** One thread for each rank, and shared memory between them. Each MPI ignores the other's variables. */
const local = {
  LONGSPAN_THREADS: '1',
  OMPI_ALLOW_RUN_AS_ROOT: '1',
  OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: '1',
  OMPI_MCA_rmaps_base_oversubscribe: '1',
  OMPI_MCA_hwloc_base_binding_policy: 'none',
  OMPI_MCA_oob_tcp_if_include: 'lo',
  OMPI_MCA_pml: 'ob1',
  OMPI_MCA_btl: 'self,vader',
  UCX_TLS: 'self,sm',
};

/** The same script alone and under `mpirun`, or under the launcher that LONGSPAN_MPIRUN names. */
export const ranks: Workload = (quick) => {
  const script = [process.execPath, '--require', require.resolve('tsx/cjs'), join(__dirname, '..', 'rank.ts')];
  const contender = (name: string, launcher: string[]) => ({
    name,
    measure: async () =>
      ask<Measurement>([...launcher, ...script, ...(quick ? ['--quick'] : [])], {}, { ...process.env, ...local }),
  });
  return [
    {
      title: `a training epoch on ${logFor(quick).name}, one thread for each rank`,
      baselines: ['one rank'],
      contenders: [
        contender('two ranks', [process.env.LONGSPAN_MPIRUN ?? 'mpirun', '-n', '2']),
        contender('one rank', []),
      ],
    },
  ];
};
