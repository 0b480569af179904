/** Everything that the command line writes. Results go to standard output, and all else to standard error. */
import type { Command } from 'commander';
import { launch } from '../data/launch';
import { messageOf } from '../data/options';
import { flagName, type OutputFlags } from './flags';

/** Control characters, line separators, and the marks that reverse the direction of a line. */
const unsafe = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const escaped = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** Text that cannot steer a terminal. Inside JSON the escapes keep their meaning, so no value changes. */
export const printable = (text: string, keep = '') =>
  text.replace(unsafe, (character) => (keep.includes(character) ? character : escaped(character)));

/** Under `mpirun` the ranks have the same to say, so the others report only errors. */
export const speaks = (launch?.rank ?? 0) === 0;

export function print(line: string): void {
  if (speaks) console.log(printable(line));
}

export function note(line: string): void {
  if (speaks) console.error(printable(line));
}

export const warn = (line: string) => note(`warning: ${inFlagTerms(line)}`);

export function report({ json }: OutputFlags, result: object, lines: readonly string[]): void {
  for (const line of json ? [JSON.stringify(result)] : lines) print(line);
}

/** A path as it must be typed into a shell. */
export const quoted = (path: string) => (/^[\w./:@+-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`);

/** The flags of the running command, by the names that the API has for them. */
let flagKeys = new Set<string>();

// A quoted word counts as an option only beside these words, since a column or an id may be called "header" too.
const optionMention =
  /(?<=\b(?:[Ss]et|[Gg]ive|Check|with|, or|" or) )"([\w.]+)"|"([\w.]+)"(?= (?:must be|was|needs a|lists \d)\b)/g;

/** An API message that names flags in place of options. */
function inFlagTerms(message: string): string {
  return message
    .replace(/^kCore: "k"/, '"kCore"')
    .replace(
      /^(?:\w+\.(?:fit|evaluate|train)|load[A-Z]\w+|useBackend|evaluate|generate|recommend(?:All)?|similar): /,
      '',
    )
    .replace(optionMention, (whole, before?: string, after?: string) => {
      const [key, role] = (before ?? after ?? '').split('.');
      if (!flagKeys.has(key)) return whole;
      return role ? `${flagName(key)} ${role}=COLUMN` : flagName(key);
    })
    .replace(/such as \{ (\w+: \d(?:, \w+: \d)+) \}/, (_, roles: string) => {
      return `such as ${roles.replaceAll(': ', '=').replaceAll(' ', '')}`;
    })
    .replace(/(?<=\b(?:a|lower) )learningRate\b/g, '--learning-rate');
}

function fail(message: string): void {
  const where = launch ? `on rank ${launch.rank}: ` : '';
  console.error(printable(`error: ${where}${message.trim().replace(/\s*\n\s*/g, ' ')}`));
}

function reportErrorsPlainly(command: Command): void {
  command.configureOutput({ outputError: (message) => fail(message.replace(/^error: /, '')) });
  command.commands.forEach(reportErrorsPlainly);
}

/** Runs a program. Any failure becomes one line and exit code 1. */
export function run(program: Command): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') fail(error.message); // a reader such as head may leave early
    process.exit(error.code === 'EPIPE' ? 0 : 1);
  });
  reportErrorsPlainly(program);
  program.hook('preAction', (_, command) => {
    flagKeys = new Set(command.options.map((option) => option.attributeName()));
  });
  program.parseAsync().catch((error) => {
    if (process.env.LONGSPAN_DEBUG) console.error(error);
    fail(inFlagTerms(messageOf(error)));
    process.exitCode = 1;
  });
}
