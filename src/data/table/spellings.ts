/** The rarer spellings of a time, rewritten in the usual one. Luxon knows the months and the time zones. */
import { DateTime, IANAZone } from 'luxon';

const LOCALES = ['en', 'de', 'fr', 'es', 'it', 'pt', 'nl', 'pl', 'ru', 'uk', 'cs', 'tr', 'sv', 'da', 'nb', 'fi', 'id'];
/** Hours east of UTC. Names with several meanings, such as IST, are left out, except for those of RFC 2822. */
const ZONES: Record<string, number> = {
  ...{ Z: 0, UT: 0, UTC: 0, GMT: 0, WET: 0, WEST: 1, BST: 1, CET: 1, CEST: 2, MEZ: 1, MESZ: 2, EET: 2, EEST: 3 },
  ...{ MSK: 3, SGT: 8, HKT: 8, JST: 9, KST: 9, AEST: 10, AEDT: 11, NZST: 12, NZDT: 13, BRT: -3 },
  ...{ EST: -5, EDT: -4, CST: -6, CDT: -5, MST: -7, MDT: -6, PST: -8, PDT: -7 },
};
const CLOCK = new RegExp(
  String.raw`(?:^|[\s:_T,-])(?:(?<before>[ap]m|午前|午後|上午|下午|오전|오후) ?)?(?<hour>\d\d?)` +
    String.raw`(?:[:h時时시] ?(?<minute>\d\d?)(?:[:分분] ?(?:(?<second>\d\d?)(?:[.,:](?<fraction>\d+))?[秒초]?)?)?|(?= ?[ap]\.? ?m\b))` +
    String.raw`(?: ?(?<half>[ap])\.? ?m\b\.?| Uhr)?` +
    String.raw`(?: ?(?<zone>[A-Z]{1,4}\b)??(?: ?(?<offset>[+-]\d\d?(?::?\d\d)?)(?: [A-Z]{3,5}\b)?)?(?=\s|$))`,
  'iu',
);
/** As in 2024-01-31-18.30.00, 31-JAN-24 06.30.00 PM and 2024-01-31_18-30-00. */
const CLOCK_WITHOUT_COLONS = /^(.{8,}?)[\s_T-](\d\d?)([.-])(\d\d)(?:\3(\d\d))?(?=$|[\s.,+Z])/;
const NAMED_ZONE = /[ []([A-Z][a-z]+(?:\/[A-Za-z_-]+)+)\]?$/;
const FILLERS = /^(?:at|de|del|of|um|à|a|às|las|alle|ore|om|kl|klo|o|в|г|року|r)$/i;
const MAX_REMEMBERED = 100_000;

/** A log has few distinct days, so Luxon is asked about each of them once and not about every row. */
const days = new Map<string, string | undefined>();

function dayInWords(words: string[]): string | undefined {
  const named = words.findIndex((word) => !/^\d+$/.test(word));
  const [first, last] = words.filter((_, i) => i !== named);
  const [day, year] = first.length === 4 ? [last, first] : [first, last];
  if (named < 0 || named === 2 || !/^\d\d? (?:\d\d){1,2}$/.test(`${day} ${year}`)) return undefined;
  const fullYear = year.length === 4 ? year : `${Number(year) < 69 ? 20 : 19}${year}`;
  for (const locale of year.length === 4 ? LOCALES : ['en']) {
    for (const month of ['MMM', 'MMMM', 'LLL']) {
      const date = DateTime.fromFormat(`${day} ${words[named]} ${fullYear}`, `d ${month} y`, { locale, zone: 'utc' });
      if (date.isValid) return date.toISODate();
    }
  }
  return undefined;
}

/** A date in numbers is only cut out, since the order of its day and month is for the whole column to settle. */
function usualDay(given: string): string | undefined {
  const text = given.replace(/,? (?:at|à|um|om|klo?\.?)$/, '');
  const numeric = /^(?:\p{L}{2,12}\.?,? )?(\d{1,4}([-/.]) ?\d\d?\2 ?\d{1,4})\.?,?$/u.exec(text);
  if (numeric) return numeric[1];
  if (/^(?:19|20)\d{6}$/.test(text)) return text.replace(/(....)(..)/, '$1-$2-');
  const parts = text.replace(/(?<=\d)(?:st|nd|rd|th|er)\b|-feira/gi, '').match(/\d+|\p{L}+/gu) ?? [];
  const words = parts.filter((word) => !FILLERS.test(word));
  if (words.length === 4 && /^\D/.test(words[0])) words.shift(); // the weekday
  if (words.length !== 3) return undefined;
  const key = words.join(' ');
  if (days.size === MAX_REMEMBERED) days.clear();
  if (!days.has(key)) days.set(key, dayInWords(words));
  return days.get(key);
}

function usualOffset(zone = 'UTC', offset?: string): string | undefined {
  const hours: number | undefined = ZONES[zone.toUpperCase()];
  if (hours === undefined) return undefined;
  return (offset ?? `${hours < 0 ? '' : '+'}${hours}`).replace(/^([+-])(\d(?::?\d\d)?)$/, '$10$2');
}

/** `text` as a date in numbers, followed by any time of day and offset, or undefined if it is no known spelling. */
export function respell(text: string): string | undefined {
  if (!/\d\d/.test(text)) return undefined;
  if (/^\d{8}T\d{4}|^\d{4}-W\d\d-\d|^\d{4}-\d\d-\d\dT\d\d$/.test(text)) {
    return DateTime.fromISO(text, { zone: 'utc' }).toISO() ?? undefined;
  }
  const region = NAMED_ZONE.exec(text);
  const plain = text
    .slice(0, region?.index)
    .replace(/^\[|\]$| ?\([^()]*\)/g, '')
    .replace(/^(\d{8})[ _-](\d\d)(\d\d)(\d\d)?$/, (_, day, hour, minute, second = '00') => {
      return `${day} ${hour}:${minute}:${second}`;
    });
  const spaced = /\d:\d\d(?!$)|\s\d\d?:\d\d$/.test(plain)
    ? plain
    : plain.replace(CLOCK_WITHOUT_COLONS, (_, day, hour, __, minute, second = '00') => {
        return `${day} ${hour}:${minute}:${second}`;
      });
  // In 31/Jan/2024:18:30:00 the year must not be taken for the hour, and the pattern starts at a separator for that.
  const clock = CLOCK.exec(spaced);
  if (!clock?.groups) return usualDay(spaced);
  const { before, hour, minute = '0', second = '0', fraction = '0', half, zone, offset } = clock.groups;
  const rest = `${spaced.slice(0, clock.index)} ${spaced.slice(clock.index + clock[0].length)}`.trim();
  const [day, shift] = [usualDay(rest), usualOffset(zone, offset)];
  if (day === undefined || shift === undefined) return undefined;
  const meridiem = half ?? (before && (/[後下후p]/i.test(before) ? 'p' : 'a'));
  const time = `${hour}:${minute.padStart(2, '0')}:${second.padStart(2, '0')}.${fraction}${meridiem ? ` ${meridiem}m` : ''}`;
  if (!region || offset) return `${day} ${time} ${shift}`;
  if (!IANAZone.isValidZone(region[1]) || meridiem) return undefined;
  return (
    DateTime.fromSQL(`${day} ${time.padStart(9 + fraction.length, '0')}`, { zone: region[1] }).toISO() ?? undefined
  );
}
