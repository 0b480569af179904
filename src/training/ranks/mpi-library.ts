/** The few MPI functions in use, through koffi, for both ABIs. The constants are those of each one's mpi.h. */
import type { LibraryHandle } from 'koffi' with { 'resolution-mode': 'import' };
import type { Launch } from '../../data/launch';
import { messageOf } from '../../data/options';
import { requireInstalled } from '../../kernels/installed';

const libraryNames = {
  'Open MPI': ['libmpi.so.40', 'libmpi.40.dylib', '/opt/homebrew/lib/libmpi.40.dylib'],
  MPICH: ['libmpich.so.12', 'libmpi.so.12', 'libmpi.12.dylib', '/opt/homebrew/lib/libmpi.12.dylib'],
};

/** Handles are the addresses of the library's own objects. */
const openMpi = (library: LibraryHandle) => ({
  handle: 'void *',
  world: library.symbol('ompi_mpi_comm_world'),
  byte: library.symbol('ompi_mpi_byte'),
  float: library.symbol('ompi_mpi_float'),
  sum: library.symbol('ompi_mpi_op_sum'),
  inPlace: 1,
  ignoreStatus: 0,
});

const mpich = () => ({
  handle: 'int',
  world: 0x44000000,
  byte: 0x4c00010d,
  float: 0x4c00040a,
  sum: 0x58000003,
  inPlace: -1,
  ignoreStatus: 1,
});

/** MPI_THREAD_FUNNELED: the process has other threads, but only this one calls MPI. */
const funneled = 1;

function open(family: Launch['family']): LibraryHandle {
  let load: (name: string, options: { global: boolean }) => LibraryHandle;
  try {
    ({ load } = requireInstalled<{ load: typeof load }>('koffi'));
  } catch (cause) {
    throw new Error('the package koffi did not load. Run "npm install koffi"', { cause });
  }
  const given = process.env.LONGSPAN_MPI_LIBRARY;
  const failures: string[] = [];
  for (const name of given ? [given] : family === 'PMIx' ? Object.values(libraryNames).flat() : libraryNames[family]) {
    try {
      return load(name, { global: true }); // Open MPI's plug-ins look for its symbols
    } catch (error) {
      failures.push(messageOf(error));
    }
  }
  throw new Error(
    `the library of ${family === 'PMIx' ? 'MPI' : family} did not load (${failures[0]}). Set LONGSPAN_MPI_LIBRARY to its path`,
  );
}

function isOpenMpi(library: LibraryHandle): boolean {
  try {
    return Boolean(library.symbol('ompi_mpi_comm_world'));
  } catch {
    return false;
  }
}

/** Calls on the world communicator. MPI's default on any failure is to end the job, so none returns an error. */
export function loadMpi(family: Launch['family']) {
  const library = open(family);
  if (family !== 'PMIx' && isOpenMpi(library) !== (family === 'Open MPI'))
    throw new Error(`mpirun is that of ${family}, but the library is not. Set LONGSPAN_MPI_LIBRARY to the right one`);
  const { handle, world, byte, float, sum, inPlace, ignoreStatus } = isOpenMpi(library) ? openMpi(library) : mpich();
  const pointer = 'void *';
  const declare = (name: string, ...parameters: string[]) => library.func(name, 'int', parameters);
  const init = declare('MPI_Init_thread', pointer, pointer, 'int', pointer);
  const size = declare('MPI_Comm_size', handle, pointer);
  const allreduce = declare('MPI_Allreduce', 'intptr_t', pointer, 'int', handle, handle, handle);
  const allgatherv = declare('MPI_Allgatherv', pointer, 'int', handle, pointer, pointer, pointer, handle, handle);
  const iallgather = declare('MPI_Iallgather', pointer, 'int', handle, pointer, 'int', handle, handle, pointer);
  const test = declare('MPI_Test', pointer, pointer, 'intptr_t');
  const finalize = declare('MPI_Finalize');
  const [answer, request] = [new Int32Array(1), new BigInt64Array(1)];
  return {
    /** Returns the number of ranks. */
    init(): number {
      init(null, null, funneled, answer);
      size(world, answer);
      return answer[0];
    },
    sum(values: Float32Array): void {
      allreduce(inPlace, values, values.length, float, sum, world);
    },
    gather(own: Uint8Array, all: Uint8Array, lengths: Int32Array, offsets: Int32Array): void {
      allgatherv(own, own.length, byte, all, lengths, offsets, byte, world);
    },
    /** Gathers equal parts without waiting. Both arrays must stay alive until `isDone`. */
    startGather(own: Uint8Array, all: Uint8Array): void {
      iallgather(own, own.length, byte, all, own.length, byte, world, request);
    },
    isDone(): boolean {
      test(request, answer, ignoreStatus);
      return answer[0] !== 0;
    },
    finalize(): void {
      finalize();
    },
  };
}

export type Mpi = ReturnType<typeof loadMpi>;
