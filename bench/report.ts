/** Results, and their Markdown form. */
import type { BenchBackend, Device } from './device';
import { median, megabytes } from './measure';
import type { Peer } from './pytorch';
import type { Comparison, Measurement, Memory } from './workload';

export interface Machine extends Device {
  backend: BenchBackend;
  cpu: string;
  instructionSet?: string;
  threads?: number;
  versions: string;
  quick: boolean;
  peer?: Peer;
}

export type Measured = { name: string } & Measurement & Memory;

export interface Table {
  workload: string;
  title: string;
  /** `speedups` holds each baseline's median time over this row's. */
  rows: (Measured & { medianSeconds: number; speedups: Record<string, number> })[];
  failures: { name: string; error: string }[];
}

export function withRatios(measured: Measured[], { baselines = [] }: Comparison): Table['rows'] {
  const references = measured.filter(({ name }) => baselines.includes(name));
  return measured.map((row) => {
    const medianSeconds = median(row.seconds);
    const speedups = references.map(({ name, seconds }) => [name, median(seconds) / medianSeconds]);
    return { ...row, medianSeconds, speedups: Object.fromEntries(speedups) };
  });
}

const rounded = (value: number) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));
const duration = (seconds: number) => (seconds < 1 ? `${rounded(1000 * seconds)} ms` : `${rounded(seconds)} s`);
const note = (value: string | number) =>
  typeof value === 'string' || Number.isInteger(value) ? value.toLocaleString('en-US') : rounded(value);

function markdown(rows: Record<string, string>[]): string {
  const headings = [...new Set(rows.flatMap(Object.keys))];
  const lines = [headings, headings.map(() => '---'), ...rows.map((row) => headings.map((key) => row[key] ?? ''))];
  return lines.map((cells) => `| ${cells.join(' | ')} |\n`).join('');
}

export function formatMachine(machine: Machine): string {
  const { backend, adapter, caveat, cpu, instructionSet, threads, versions, quick, peer } = machine;
  const facts = [
    ['Backend', backend],
    ['Adapter', adapter],
    ['Warning', caveat && `**${caveat}**`],
    ['CPU', cpu],
    ['Instruction set', instructionSet],
    ['Threads on each side', threads?.toString()],
    ['Memory columns', adapter && "the process's own, without the adapter's"],
    ['Versions', versions],
    ['Peer', peer?.versions],
  ].filter((fact): fact is string[] => fact[1] !== undefined);
  if (quick) facts.push(['Sizes', 'tiny (`--quick`): the figures mean nothing']);
  return markdown(facts.map(([Setting, Value]) => ({ Setting, Value })));
}

export function formatTable({ workload, title, rows, failures }: Table, { caveat }: Device): string {
  const cells = rows.map(({ name, seconds, medianSeconds, speedups, startBytes, peakBytes, notes = {} }) => ({
    Contender: name,
    Median: duration(medianSeconds),
    Range: `${duration(Math.min(...seconds))} to ${duration(Math.max(...seconds))}`,
    Runs: String(seconds.length),
    ...Object.fromEntries(Object.entries(speedups).map(([base, ratio]) => [`Speed vs ${base}`, `${rounded(ratio)}x`])),
    'Peak MB': String(megabytes(peakBytes)),
    'MB over start': String(megabytes(peakBytes - startBytes)),
    ...Object.fromEntries(Object.entries(notes).map(([heading, value]) => [heading, note(value)])),
  }));
  const failed = failures.map(({ name }) => ({ Contender: name, Median: 'failed' }));
  // Each table repeats the warning, since tables get copied without the header.
  return `### \`${workload}\`: ${title}\n\n${caveat ? `**${caveat}**\n\n` : ''}${markdown([...cells, ...failed])}`;
}
