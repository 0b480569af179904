/** How many threads to run. Node counts the machine's cores, but a container may be allowed only a share of them. */
import { readFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { posix } from 'node:path';
import { launch } from '../../data/launch';

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The tightest CPU quota, in cores, on this process's control group and its ancestors (cgroup v1 and v2). */
export function cpuQuota(read: (path: string) => string = readOrEmpty): number {
  const quotas: number[] = [];
  for (const line of read('/proc/self/cgroup').split('\n')) {
    const [, controllers, ...rest] = line.split(':');
    const unified = controllers === '';
    if (!unified && !controllers?.split(',').includes('cpu')) continue;
    for (let group = posix.resolve('/', rest.join(':')); ; group = posix.dirname(group)) {
      const file = (name: string) => read(posix.join('/sys/fs/cgroup', controllers, group, name));
      const [quota, period] = unified
        ? file('cpu.max').split(' ')
        : [file('cpu.cfs_quota_us'), file('cpu.cfs_period_us')];
      quotas.push(Number(quota) / Number(period)); // "max", -1 or a missing file means no limit
      if (group === '/') break;
    }
  }
  return Math.min(...quotas.filter((cores) => cores > 0));
}

/** `LONGSPAN_THREADS`, or else every core that the process may use, up to its share among the ranks on this machine. */
export function defaultThreadCount(): number {
  const given = process.env.LONGSPAN_THREADS;
  if (!given) {
    const share = Math.min(cpuQuota(), (launch && cpus().length) || Infinity) / (launch?.localSize ?? 1);
    return Math.max(1, Math.min(availableParallelism(), Math.floor(share)));
  }
  const threads = Number(given);
  if (Number.isInteger(threads) && threads >= 1 && threads <= 1024) return threads;
  throw new Error(`LONGSPAN_THREADS must be a whole number from 1 to 1024, but it is "${given}"`);
}
