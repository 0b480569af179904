/** Starts ranks on this machine, over shared memory and loopback alone. */
import { spawnSync } from 'node:child_process';

/** By the names that Debian gives them, since both can be installed at once. */
export const launchers = {
  'Open MPI': [
    'mpirun.openmpi',
    ...'--allow-run-as-root --oversubscribe --bind-to none --mca plm isolated --mca oob_tcp_if_include lo'.split(' '),
    ...'--mca pml ob1 --mca btl self,vader --mca osc sm --mca mpi_yield_when_idle 1'.split(' '),
  ],
  MPICH: ['mpirun.mpich', ...'-launcher fork -hosts 127.0.0.1 -localhost 127.0.0.1 -genv UCX_TLS self,sm'.split(' ')],
};

export const hasMpi = Object.values(launchers).every(([command]) => spawnSync('which', [command]).status === 0);

/** The `through` option of `workspace().launch`. */
export const mpirun = (family, ranks = 2) => [...launchers[family], '-n', String(ranks)];
