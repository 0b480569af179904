/** The process that measures one Node contender. */
import { existsSync, readFileSync } from 'node:fs';
import { type BackendName, useBackend } from 'longspan';
import type { Measurement, Memory } from './workload';
import { workloads } from './workloads';

export interface ChildRequest {
  backend: BackendName;
  workload: string;
  quick: boolean;
  comparison: number;
  contender: number;
}

function peakBytes(): number {
  // On Linux maxRSS starts from the size of the parent process, and VmHWM does not.
  const status = existsSync('/proc/self/status') ? readFileSync('/proc/self/status', 'utf8') : '';
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? process.resourceUsage().maxRSS);
}

async function main(request: ChildRequest): Promise<Measurement & Memory> {
  const contender = workloads[request.workload](request.quick)[request.comparison].contenders[request.contender];
  if (!('measure' in contender)) throw new Error(`${contender.name} does not run in Node.`);
  await useBackend(request.backend);
  const startBytes = process.memoryUsage.rss();
  return { ...(await contender.measure()), startBytes, peakBytes: peakBytes() };
}

main(JSON.parse(readFileSync(0, 'utf8'))).then((result) => console.log(JSON.stringify(result)));
