import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';

const root = join(__dirname, '..');
const docs = readdirSync(join(root, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));
const pages = ['README.md', ...docs.map((name) => join('docs', name))];
const textOf = (page) => readFileSync(join(root, page), 'utf8');

it.each(pages)('%s names only files that exist', (page) => {
  const text = textOf(page);
  const named = text.matchAll(
    /(?<=[`\s])(?:src|native|test|bench|experiments|examples|scripts)\/[a-z\d/_.-]*(?:\/|\.[a-z]+)(?=[`\s])/g,
  );
  const linked = text.matchAll(/\]\((?!https?:)([^)#]+)/g);
  const paths = [...[...named].map(([path]) => path), ...[...linked].map(([, path]) => join(dirname(page), path))];
  expect(paths.filter((path) => !existsSync(join(root, path)))).toEqual([]);
});

it.each(readdirSync(join(root, 'test/methods')).filter((name) => docs.includes(join('methods', `${name}.md`))))(
  'the page of %s ends with its folders',
  (paper) => {
    const last = textOf(`docs/methods/${paper}.md`).split('\n## ').at(-1);
    for (const folder of [`native/${paper}/`, `test/methods/${paper}/`])
      if (existsSync(join(root, folder))) expect(last).toContain(folder);
  },
);
