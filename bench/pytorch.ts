/** Finds PyTorch, and the settings under which it runs fastest on this machine. */
import { join } from 'node:path';
import { ask, messageOf } from './process';
import type { Measurement, Memory, PeerContender, Profile } from './workload';

/** Environment variables. One that is undefined is removed. */
type Settings = Record<string, string | undefined>;

interface Probe {
  correct: boolean;
  /** The kernel that OpenBLAS reports, or null with another BLAS. */
  kernel: string | null;
  seconds: Record<Profile, number>;
}

export interface Peer {
  versions: string;
  kernel: string | null;
  settings: Record<Profile, Settings>;
  /** Every probe, with no result where the process failed. */
  trials: { settings: Settings; probe?: Probe }[];
  threads: number;
}

export const python = process.env.LONGSPAN_PYTHON || '/usr/bin/python3';

/** OpenBLAS misjudges CPUs newer than itself, and an inherited setting may hold it to an old kernel. */
const kernelChoices: Settings[] = [
  ...[undefined, ...(process.arch === 'x64' ? ['Haswell', 'SkylakeX'] : [])].map((OPENBLAS_CORETYPE) => ({
    OPENBLAS_CORETYPE,
    OPENBLAS_L2_SIZE: undefined,
  })),
  ...(process.env.OPENBLAS_CORETYPE
    ? [{ OPENBLAS_CORETYPE: process.env.OPENBLAS_CORETYPE, OPENBLAS_L2_SIZE: process.env.OPENBLAS_L2_SIZE }]
    : []),
];

/** OpenMP and OpenBLAS may each have a pool of threads, and the idle pool spins on the cores that the other needs. */
const waitChoices: Settings[] = [
  { OMP_WAIT_POLICY: 'PASSIVE' },
  { OMP_WAIT_POLICY: 'PASSIVE', OPENBLAS_THREAD_TIMEOUT: '4' },
  { OMP_WAIT_POLICY: 'ACTIVE' },
];

function runScript<Answer>(script: string, parameters: object, threads: number, settings: Settings): Answer {
  const pools = ['OMP', 'OPENBLAS', 'MKL'].map((pool) => [`${pool}_NUM_THREADS`, String(threads)]);
  const waits = { OMP_WAIT_POLICY: undefined, OPENBLAS_THREAD_TIMEOUT: undefined, GOMP_SPINCOUNT: undefined };
  const env = { ...process.env, ...Object.fromEntries(pools), ...waits, ...settings };
  return ask([python, '-B', join(__dirname, 'peer', 'main.py')], { script, parameters, threads }, env);
}

function findVersions(threads: number): string {
  try {
    return runScript<{ versions: string }>('versions', {}, threads, {}).versions;
  } catch (error) {
    throw new Error(
      `Cannot run PyTorch with ${python}: ${messageOf(error).split('\n').at(-1)}\n` +
        'Install it (on Debian: apt-get install python3-torch libopenblas0-pthread), set LONGSPAN_PYTHON to a Python ' +
        'that has it, or pass --no-peer.',
    );
  }
}

/** Each trial is a process of its own: the libraries read these settings once, and a wrong kernel can crash. */
export function tunePeer(threads: number, quick: boolean): Peer {
  const versions = findVersions(threads);
  const trials: Peer['trials'] = [];
  const attempt = (settings: Settings) => {
    try {
      trials.push({ settings, probe: runScript<Probe>('probe', { quick }, threads, settings) });
    } catch {
      trials.push({ settings });
    }
    return trials[trials.length - 1];
  };
  const fastest = (among: Peer['trials'], profile: Profile) => {
    const [best] = among
      .flatMap(({ settings, probe }) => (probe?.correct ? [{ settings, probe }] : []))
      .sort((a, b) => a.probe.seconds[profile] - b.probe.seconds[profile]);
    if (!best) throw new Error(`No BLAS kernel gives correct products with ${python}. Set LONGSPAN_PYTHON to another.`);
    return best;
  };
  const kernel = fastest(kernelChoices.map(attempt), 'products');
  const waits = [kernel, ...waitChoices.map((wait) => attempt({ ...kernel.settings, ...wait }))];
  const settings = {
    products: fastest(waits, 'products').settings,
    training: fastest(waits, 'training').settings,
    decoding: fastest(waits, 'decoding').settings,
  };
  return { versions, kernel: kernel.probe.kernel, settings, trials, threads };
}

export async function measurePeer(peer: Peer, contender: PeerContender): Promise<Measurement & Memory> {
  return runScript(contender.script, await contender.parameters(), peer.threads, peer.settings[contender.profile]);
}
