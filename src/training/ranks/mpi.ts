/** `World` over MPI. */
import { fstatSync } from 'node:fs';
import { isStrayTask, type Launch, launch } from '../../data/launch';
import { messageOf } from '../../data/options';
import { loadMpi, type Mpi } from './mpi-library';
import { setWorld, type World } from './world';

/** What a rank announces before each call: the length of its data in 8 bytes, and then its purpose. */
const noticeBytes = 64;
const ending = 'the end of its program';
/** How long a rank that failed waits for the rest to fail too, so that `mpirun` does not cut their last words short. */
const graceMilliseconds = 2000;
/** MPI counts in 32 bits. */
const largestCall = 2 ** 30;

const neverNotified = new Int32Array(new SharedArrayBuffer(4));

class MpiWorld implements World {
  bytes = 0;
  private readonly notice = Buffer.alloc(noticeBytes);
  private readonly notices: Buffer;
  private parted?: Error;

  constructor(
    private readonly mpi: Mpi,
    readonly rank: number,
    readonly size: number,
  ) {
    this.notices = Buffer.alloc(noticeBytes * size);
  }

  sum(purpose: string, values: Float32Array): void {
    if (this.meet(purpose, values.byteLength).some((length) => length !== values.byteLength))
      throw new Error(`The ranks have different numbers of values for ${purpose}. Give every rank the same model.`);
    for (let start = 0; start < values.length; start += largestCall / 4)
      this.mpi.sum(values.subarray(start, start + largestCall / 4));
  }

  gather(purpose: string, bytes: Uint8Array): Uint8Array[] {
    const lengths = this.meet(purpose, bytes.length);
    const offsets = [0];
    for (const [i, length] of lengths.entries()) offsets.push(offsets[i] + 4 * Math.ceil(length / 4));
    const total = offsets[this.size];
    if (total > largestCall)
      throw new Error(`The ranks would exchange ${total} bytes for ${purpose}, over 1 GiB. Use a smaller batch.`);
    const all = new Uint8Array(total);
    if (total > 0) this.mpi.gather(bytes, all, Int32Array.from(lengths), Int32Array.from(offsets));
    return lengths.map((length, i) => all.subarray(offsets[i], offsets[i] + length));
  }

  /** Finalizes MPI if every rank is ending. A rank that exits without that makes `mpirun` end the others. */
  leave(code: number): void {
    try {
      this.meet(ending, 0, code === 0 ? Infinity : graceMilliseconds);
      this.mpi.finalize();
    } catch (error) {
      if (code !== 0) return;
      console.error(`longspan: ${messageOf(error)}`);
      process.exitCode = 1;
    }
  }

  /**
   * Waits until every rank has come to the same call, and returns the length of each one's data. MPI's own waiting
   * spins, so it is left to transfers, and a rank that is early sleeps here for a small share of its wait at a time.
   */
  private meet(purpose: string, length: number, patience = Infinity): number[] {
    if (this.parted) throw this.parted;
    this.notice.fill(0).write(purpose, this.notice.writeDoubleLE(length));
    this.mpi.startGather(this.notice, this.notices);
    for (const started = performance.now(); !this.mpi.isDone(); ) {
      const waited = performance.now() - started;
      if (waited > patience) throw new Error(`The other ranks did not come to ${purpose}.`);
      if (waited > 0.2) Atomics.wait(neverNotified, 0, 0, Math.min(waited / 32, 5));
    }
    const starts = Array.from({ length: this.size }, (_, rank) => rank * noticeBytes);
    const purposes = starts.map((at) => this.notices.toString('utf8', at + 8, at + noticeBytes).replace(/\0+$/, ''));
    const odd = purposes.findIndex((other) => other !== purposes[0]);
    if (odd > 0) {
      this.parted = new Error(
        `Rank 0 has come to ${purposes[0]}, but rank ${odd} to ${purposes[odd]}. Unless one of them failed, make every rank call fit, evaluate and save alike.`,
      );
      throw this.parted;
    }
    this.bytes += noticeBytes + length;
    return starts.map((at) => this.notices.readDoubleLE(at));
  }
}

/** MPICH's launcher hands each rank an open socket, which Node does not pass on to a process that it starts. */
function requireLauncherSocket(): void {
  const given = process.env.PMI_FD;
  try {
    if (given === undefined || fstatSync(Number(given)).isSocket()) return;
  } catch {
    // It is closed.
  }
  throw new Error(
    'a program between mpirun and this one, such as npx or tsx, closed its link to MPICH. Start node_modules/.bin/longspan, or "node --import tsx", directly',
  );
}

function join({ family, rank, size }: Launch): World {
  if (family === 'MPICH') requireLauncherSocket();
  const mpi = loadMpi(family);
  const found = mpi.init();
  if (found !== size) {
    throw new Error(
      `${size} ranks were started, but the library sees ${found}. Set LONGSPAN_MPI_LIBRARY to ${family === 'PMIx' ? 'one that is built with PMIx' : 'the one that belongs to this mpirun'}`,
    );
  }
  const joined = new MpiWorld(mpi, rank, size);
  // Node prints an uncaught error only after the 'exit' listeners, so it must not wait in one.
  let crashing = false;
  process.on('uncaughtExceptionMonitor', () => {
    crashing = true;
    setImmediate(() => (crashing = false));
  });
  process.on('exit', (code) => crashing || joined.leave(code));
  return joined;
}

/**
 * Joins the job if `mpirun` started this process. That cannot wait for the first use: MPICH takes no notice of a rank
 * that fails before it has joined, and the others would wait for ever.
 */
export function joinMpiJob(): void {
  if (isStrayTask) {
    console.warn(
      'longspan: srun started several tasks without MPI, so each works alone. Use "srun --mpi=pmix" to train together, or set LONGSPAN_MPI=off if this is meant.',
    );
  }
  if (!launch) return;
  process.env.LONGSPAN_MPI = 'off'; // a child process inherits the launcher's variables, but is no rank
  try {
    const joined = join(launch);
    setWorld(() => joined);
  } catch (cause) {
    setWorld(() => {
      throw new Error(`Cannot run under mpirun: ${messageOf(cause)}.`, { cause });
    });
  }
}
