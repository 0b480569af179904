/** Runs the commands of docs/shop.md on the real log. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, it } from 'vitest';
import { root, workspace } from '../cli/support';
import { describeWithData } from '../support/data';

/** `longspan` as the guide means it, but with training cut short. The server is stopped whatever happens. */
const prelude = `set -euo pipefail
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
longspan() {
  if [ "$1" = train ]; then set -- "$@" --max-steps 20; fi
  node "$ROOT/dist/cli/main.js" "$@"
}`;

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

describeWithData("the guide to a shop's day", ['online-retail/online-retail.csv.gz'], (log) => {
  const { folder, read } = workspace();

  it('goes from the export to a server that swaps in the nightly model', { timeout: 600_000 }, async () => {
    symlinkSync(log, join(folder, 'online-retail.csv.gz'));
    for (const name of ['examples', 'node_modules']) symlinkSync(join(root, name), join(folder, name));
    const blocks = readFileSync(join(root, 'docs/shop.md'), 'utf8').matchAll(/^```sh\n(.*?)^```/gms);
    const commands = Array.from(blocks, ([, block]) => block).join('');
    const script = `${prelude}\n${commands.replaceAll('8080', String(await freePort()))}`;
    const shell = spawn('bash', ['-c', script], { cwd: folder, env: { PATH: process.env.PATH, ROOT: root } });
    const [stdout, stderr, [code]] = await Promise.all([text(shell.stdout), text(shell.stderr), once(shell, 'close')]);
    expect(code, stderr).toBe(0);

    expect(stdout).toContain('user=CustomerID, item=StockCode, time=InvoiceDate');
    expect(stdout).toContain('share a time with the one before: 96%; that repeat an item: 35%');
    expect(stdout).toMatch(
      /^test .*\(leave-one-out, next basket, full ranking, seen items kept, .*counts blended in\)$/m,
    );
    expect(stdout).toMatch(/^test .*\(leave-one-out after 2011-11-30.*, next basket/m);
    expect(stderr).toMatch(/New items: [1-9]/);
    const answers = stdout.match(/^\{.*/gm).map((line) => JSON.parse(line));
    expect(answers.map(({ version, items }) => [version, items?.length])).toEqual([
      [1, undefined],
      [1, 3],
      [1, 3],
      [2, undefined],
    ]);
    const lists = String(read('lists.csv')).trimEnd().split('\n');
    expect(lists).toHaveLength(1 + 10 * 4339);
    expect(lists.filter((line) => line.includes(',POST,'))).toEqual([]);
    expect(stdout).toContain('Wrote 4339 users to users.parquet');
  });
});
