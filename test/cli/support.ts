/** Runs the built command in a scratch folder, as a user would. */
import { spawn } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, expect } from 'vitest';

export const root = resolve(__dirname, '..', '..');
export const tiny = '--dim 16 --layers 1 --heads 2 --max-length 16';

export function workspace() {
  const folder = mkdtempSync(join(tmpdir(), 'longspan-cli-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  /** `args` is split at spaces unless it is an array. `through` is a command to start Node with. */
  function launch(args, { script = join(root, 'dist/cli/main.js'), env = {}, cwd = folder, through = [] } = {}) {
    const [command, ...before] = [...through, process.execPath];
    const child = spawn(command, [...before, script, ...(Array.isArray(args) ? args : args.split(' '))], {
      cwd,
      env: { PATH: process.env.PATH, LONGSPAN_THREADS: '1', ...env },
    });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
    const done = new Promise((finish) => child.on('close', (code) => finish({ code, ...output })));
    const said = (pattern) =>
      Promise.race([done, new Promise((seen) => child.stderr.on('data', () => pattern.test(output.stderr) && seen()))]);
    return { child, done, said };
  }

  async function succeed(args, options) {
    const result = await launch(args, options).done;
    expect(result.code, result.stderr).toBe(0);
    return result;
  }

  return {
    folder,
    launch,
    succeed,
    write: (name, contents) => writeFileSync(join(folder, name), contents),
    read: (name) => readFileSync(join(folder, name)),
    async json(args, options) {
      const { stdout, stderr } = await succeed(`${args} --json`, options);
      return { ...JSON.parse(stdout), stderr };
    },
    /** The error line, after checking that it is the last thing said and has no stack. */
    async refusal(args) {
      const { code, stdout, stderr } = await launch(args).done;
      expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
      expect(stderr).not.toMatch(/^\s+at /m);
      const last = stderr.trimEnd().split('\n').at(-1);
      expect(last).toMatch(/^error: /);
      return last;
    },
  };
}

/** 60 users who each step through 8 of 30 items in order, then one user with one rare item and one row without an item. */
export function ratings() {
  const rows = ['who;what;rating;timestamp'];
  for (let user = 0; user < 60; user++) {
    for (let i = 0; i < 8; i++) rows.push(`u${user};i${(7 * user + i) % 30};4;${1_600_000_000 + 100 * i + user}`);
  }
  return [...rows, 'loner;rare;1;1600000000', 'u0;;4;1600000000', ''].join('\n');
}
export const columns = '--columns user=who,item=what';

export const corpus = () => 'the quick brown fox jumps over the lazy dog. '.repeat(60);

export function reviews(count) {
  const rows = Array.from({ length: count }, (_, i) => `film ${i % 7} was ${i % 2 ? 'great,good' : 'awful,bad'}`);
  return ['text,label', ...rows, ''].join('\n');
}
