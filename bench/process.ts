import { spawnSync } from 'node:child_process';

/** Runs a command to its end with `request` on its standard input, and parses the last line that it prints. */
export function ask<Answer>([command, ...args]: string[], request: object, env: NodeJS.ProcessEnv): Answer {
  const input = JSON.stringify(request);
  const { error, status, signal, stdout, stderr } = spawnSync(command, args, { input, env, encoding: 'utf8' });
  if (status === 0) return JSON.parse(stdout.trimEnd().split('\n').at(-1) ?? '');
  throw new Error(signal ? `ended by ${signal}` : stderr?.trim() || error?.message || `exit code ${status}`);
}

export const messageOf = (error: unknown) => (error instanceof Error ? error.message : String(error));
