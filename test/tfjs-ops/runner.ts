/** Runs inside the bundle, in a process of its own: the specs need Jasmine's globals and keep resetting the engine. */
import { writeFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { registerNativeBackend } from '../../src/kernels/native';
import { NativeBackend } from '../../src/kernels/native/backend';
import { poolEverything } from './pooling';

export interface Request {
  backend: 'native' | 'cpu';
  poolEverything?: boolean;
  /** The ids of the specs to run. Default: all. */
  only?: string[];
  /** The file to write the `Outcome` to. */
  report: string;
}

export interface Outcome {
  passed: number;
  failures: { id: string; name: string; message: string }[];
  /** Errors outside any spec, such as a file that failed to load. */
  suiteErrors: string[];
  /** The backends that were current when a spec ended. */
  backends: string[];
  /** How often each function of the addon ran. */
  addonCalls: Record<string, number>;
  recycledBuffers: number;
}

interface Result {
  id: string;
  fullName: string;
  status: string;
  failedExpectations: { message: string }[];
}

interface JasmineEnv {
  configure(options: { random: boolean; specFilter(spec: { id: string }): boolean }): void;
  addReporter(reporter: Record<'specDone' | 'suiteDone' | 'jasmineDone', (result: Result) => void>): void;
  execute(): Promise<unknown>;
}

interface TfjsTestUtilities {
  setTestEnvs(envs: { name: string; backendName: string; flags: object; isDataSync: boolean }[]): void;
}

function countAddonCalls(counts: Outcome['addonCalls']): void {
  const { call } = NativeBackend.prototype;
  NativeBackend.prototype.call = function (name, ...args) {
    counts[name] = (counts[name] ?? 0) + 1;
    call.call(this, name, ...args);
  };
}

export async function main(utilities: TfjsTestUtilities, loadSpecs: () => void): Promise<void> {
  const request: Request = JSON.parse(process.argv[2]);
  const outcome: Outcome = {
    passed: 0,
    failures: [],
    suiteErrors: [],
    backends: [],
    addonCalls: {},
    recycledBuffers: 0,
  };
  if (request.backend === 'native') registerNativeBackend();
  countAddonCalls(outcome.addonCalls);
  if (request.poolEverything) poolEverything(() => outcome.recycledBuffers++);

  const core = require('jasmine-core/lib/jasmine-core/jasmine.js');
  const jasmine = core.core(core);
  const env: JasmineEnv = jasmine.getEnv();
  Object.assign(globalThis, core.interface(jasmine, env));
  // The longest delay that a timer takes: on a busy machine a slow spec is not a wrong one.
  jasmine.DEFAULT_TIMEOUT_INTERVAL = 2 ** 31 - 1;
  env.configure({ random: false, specFilter: ({ id }) => request.only?.includes(id) ?? true });
  const messages = (result: Result) => result.failedExpectations.map(({ message }) => message.slice(0, 300));
  env.addReporter({
    specDone(result) {
      if (result.status === 'passed') outcome.passed++;
      if (result.status === 'failed')
        outcome.failures.push({ id: result.id, name: result.fullName, message: messages(result)[0] });
      // There is none after a spec that uses no tensors.
      const backend = tf.getBackend();
      if (backend && !outcome.backends.includes(backend)) outcome.backends.push(backend);
    },
    suiteDone: (result) => outcome.suiteErrors.push(...messages(result)),
    jasmineDone: (result) => outcome.suiteErrors.push(...messages(result)),
  });

  utilities.setTestEnvs([{ name: request.backend, backendName: request.backend, flags: {}, isDataSync: true }]);
  // tfjs asks for unlimited stack traces, which cost more than most specs do.
  Error.stackTraceLimit = 10;
  loadSpecs();
  await env.execute();
  writeFileSync(request.report, JSON.stringify(outcome));
}
