import { constants } from 'node:os';

const signals = ['SIGINT', 'SIGTERM'] as const;

/** npm passes on to its script the signal that the terminal has sent there already, so one Ctrl-C arrives twice. */
const echoMilliseconds = process.env.npm_lifecycle_event ? 500 : 0;

/** Runs `work` with a signal that the first Ctrl-C aborts. The second ends the process. */
export async function interruptible<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  let first = 0;
  const stop = (name: NodeJS.Signals) => {
    if (controller.signal.aborted) {
      if (performance.now() - first >= echoMilliseconds) process.exit();
      return;
    }
    first = performance.now();
    process.exitCode = 128 + constants.signals[name];
    controller.abort();
  };
  for (const name of signals) process.on(name, stop);
  try {
    return await work(controller.signal);
  } finally {
    for (const name of signals) process.off(name, stop);
  }
}
