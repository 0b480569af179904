/** `npm run bench`: see docs/benchmarks.md. */
import { cpus } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { Command, Option } from 'commander';
import { backendInfo, useBackend } from 'longspan';
import type { ChildRequest } from './child';
import { type BenchBackend, backends, describeDevice } from './device';
import { ask, messageOf } from './process';
import { findPeer, measurePeer, type Peer } from './pytorch';
import { formatMachine, formatTable, type Machine, type Measured, type Table, withRatios } from './report';
import type { Comparison, Measurement, Memory } from './workload';
import { workloads } from './workloads';

interface Options {
  backend: BenchBackend;
  threads?: string;
  json?: boolean;
  quick?: boolean;
  peer: boolean;
}

type Place = Omit<ChildRequest, 'contender'>;

// The CommonJS hook alone: the hook for ES modules adds a thread, whose memory would count against the contender.
const child = [process.execPath, '--require', require.resolve('tsx/cjs'), join(__dirname, 'child.ts')];

/** Measures the contenders one after the other. One that fails does not stop the rest. */
async function compare(comparison: Comparison, place: Place, peer?: Peer): Promise<Table> {
  const measured: Measured[] = [];
  const failures: Table['failures'] = [];
  for (const [index, contender] of comparison.contenders.entries()) {
    const { name } = contender;
    if ('script' in contender && !peer) continue;
    console.error(`${place.workload}: ${name}`);
    try {
      const result =
        'script' in contender && peer
          ? await measurePeer(peer, contender)
          : ask<Measurement & Memory>(child, { ...place, contender: index } satisfies ChildRequest, process.env);
      measured.push({ name, ...result });
    } catch (error) {
      console.error(`${name} failed: ${messageOf(error)}`);
      failures.push({ name, error: messageOf(error) });
    }
  }
  return { workload: place.workload, title: comparison.title, rows: withRatios(measured, comparison), failures };
}

async function describeMachine(backend: BenchBackend, quick: boolean, needsPeer: boolean): Promise<Machine> {
  await useBackend(backend);
  const { instructionSet, threads } = backendInfo();
  const { version } = require('longspan/package.json');
  return {
    backend,
    ...describeDevice(backend),
    cpu: cpus()[0]?.model.trim() ?? process.arch,
    instructionSet,
    threads,
    versions: `longspan ${version}, TensorFlow.js ${tf.version.tfjs}, Node ${process.versions.node}`,
    quick,
    peer: needsPeer ? findPeer(threads ?? 1) : undefined,
  };
}

async function main(names: string[], { backend, threads, json, quick = false, peer }: Options): Promise<void> {
  const known = Object.keys(workloads);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new Error(`There is no workload "${unknown}". Choose from ${known.join(', ')}.`);
  if (threads !== undefined) {
    if (!/^[1-9]\d*$/.test(threads)) throw new Error(`--threads must be a whole number from 1, but got "${threads}".`);
    if (backend !== 'native') throw new Error(`--threads applies only to the native backend, not to ${backend}.`);
    process.env.LONGSPAN_THREADS = threads;
  }
  const plan = (names.length > 0 ? names : known).flatMap((workload) =>
    workloads[workload](quick).map((comparison, index) => ({
      comparison,
      place: { backend, workload, quick, comparison: index },
    })),
  );
  const hasPeer = plan.some(({ comparison }) => comparison.contenders.some((contender) => 'script' in contender));
  // The peer runs on the CPU with the native backend's threads, which is no fair match for any other backend.
  const machine = await describeMachine(backend, quick, peer && hasPeer && backend === 'native');
  if (!json) console.log(formatMachine(machine));

  const tables: Table[] = [];
  for (const { comparison, place } of plan) {
    const table = await compare(comparison, place, machine.peer);
    tables.push(table);
    if (!json) console.log(formatTable(table, machine));
  }
  if (json) console.log(JSON.stringify({ machine, tables }));
  if (tables.some(({ failures }) => failures.length > 0)) process.exitCode = 1;
}

new Command('npm run bench --')
  .description('Measures longspan beside PyTorch, and prints Markdown tables.')
  .argument('[workloads...]', `any of ${Object.keys(workloads).join(', ')} (default: all)`)
  .addOption(new Option('--backend <name>', 'PyTorch runs only beside native').choices(backends).default('native'))
  .option('--threads <count>', 'threads on each side (default: every core available)')
  .option('--json', "print one JSON object, with every run and every trial of PyTorch's forms")
  .option('--quick', 'tiny sizes, only to check that everything runs')
  .option('--no-peer', 'leave out PyTorch')
  .action(main)
  .parseAsync()
  .catch((error) => {
    console.error(messageOf(error));
    process.exitCode = 1;
  });
