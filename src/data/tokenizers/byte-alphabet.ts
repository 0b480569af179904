/** GPT-2's spelling of bytes as visible characters, which byte-level vocabularies are written in. */

const encoder = new TextEncoder();

/** The UTF-8 bytes of `text`. */
export function utf8(text: string): Uint8Array {
  return encoder.encode(text);
}

function spellAllBytes(): string[] {
  let spare = 256;
  return Array.from({ length: 256 }, (_, byte) => {
    const visible = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
    return String.fromCharCode(visible ? byte : spare++);
  });
}

/** The character that stands for each byte. */
export const byteAlphabet: readonly string[] = spellAllBytes();

const byteOf = new Map(byteAlphabet.map((character, byte) => [character, byte]));

/** `text` with one character of the alphabet for each of its UTF-8 bytes. */
export function spellBytes(text: string): string {
  if (text.length === 1 && text < '\x80') return byteAlphabet[text.charCodeAt(0)];
  let spelled = '';
  for (const byte of utf8(text)) spelled += byteAlphabet[byte];
  return spelled;
}

/** The bytes that `token` spells. A token with a character outside the alphabet stands for itself. */
export function readBytes(token: string): Uint8Array {
  const bytes = Array.from(token, (character) => byteOf.get(character) ?? -1);
  return bytes.includes(-1) ? utf8(token) : Uint8Array.from(bytes);
}
