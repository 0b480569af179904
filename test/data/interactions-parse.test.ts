import { describe, expect, it } from 'vitest';
import { parseTable } from '../../src/data/input/parse';
import { type ParseInteractionsOptions, parseInteractions } from '../../src/data/interactions/parse';
import { titlesReader } from '../../src/data/interactions/titles';

function histories(text: string, options?: ParseInteractionsOptions): string[] {
  const data = parseInteractions(text, options);
  return data.users.ids.map(
    (id, user) => `${id}: ${Array.from(data.sequence(user), (i) => data.items.ids[i]).join(' ')}`,
  );
}

describe('parseInteractions', () => {
  it.each<[string, string, ParseInteractionsOptions?]>([
    ['named columns', 'userId,movieId,timestamp\n007,10,9\n007,20,8\n7,10,1'],
    [
      'any order and spelling',
      'Date;Note;PRODUCT ID;Customer\n2024-01-02;x;10;007\n2024-01-01;;20;007\n2024-01-01;;10;7',
    ],
    ['RecBole headers', 'user_id:token\titem_id:token\n007\t20\n007\t10\n7\t10'],
    ['a title and blank rows', '\ufeffUser report,\nMade by,us\n,\nuser,item\n\n007,20\n007,10\n7,10\n,\n'],
    ['a declared delimiter', 'sep=^\nuser^item\n007^20\n007^10\n7^10'],
    ['quotes and padding', '"user", "item"\n"007", "20"\n 007 , 10\n7,10'],
    ['an index column', ',user,item\n0,007,20\n1,007,10\n2,7,10'],
    ['ratings.dat', '007::10::5::978300769\n007::20::3::978300761\n7::10::4::978300760'],
    ['times without ratings', '007,10,978300769\n007,20,978300761\n7,10,978300760'],
    ['pairs', '# a log\n007 20\n007 10\n7 10'],
    ['sequences', '007 20 10\n7 10'],
    ['dates settled by a later row', 'user,item,date\n007,10,01/02/2024\n007,20,02/01/2024\n7,10,13/01/2024'],
    ['short dates settled by a later row', 'user,item,date\n007,10,2/1/24\n007,20,1/2/24\n7,10,1/13/24'],
    ['dates settled by a dropped row', 'user,item,date\n007,10,2/1/2024\n007,20,1/2/2024\n7,10,1/2/2024\n7,,1/13/2024'],
    ['chosen names', 'wer,was\n007,20\n007,10\n7,10', { columns: { user: 'Wer', item: 'was' } }],
    ['chosen positions', 'was,wer\n20,007\n10,007\n10,7', { columns: { user: 1, item: 0 } }],
    ['ignored times', 'user,item,time\n007,20,9\n007,10,8\n7,10,1', { columns: { time: false } }],
  ])('reads %s', (_, text, options) => expect(histories(text, options)).toEqual(['007: 20 10', '7: 10']));

  it('counts what it drops', () => {
    const text =
      'user,item,rating,time\n1,a,"4,5",1\nNULL,a,5,1\n1,,5,1\n1,b,5\n1,c,,1\n1,d,3,1\nuser,item,rating,time';
    const data = parseInteractions(text, { minRating: 4.5 });
    expect(data.items.ids).toEqual(['a']);
    expect(data.dropped).toEqual({
      'missing user': 1,
      'missing item': 1,
      'missing time': 1,
      'missing rating': 1,
      'below minRating': 1,
      'repeated header': 1,
    });
  });

  it('points out ids that were exported as decimals', () => {
    expect(parseInteractions('user,item\n1,10.0').warnings).toEqual([expect.stringContaining('"10.0"')]);
  });

  it.each<[string, RegExp, ParseInteractionsOptions?]>([
    ['wer,was\n1,2\n1,3', /which column is the user.*"wer", "was".*"columns.user"/],
    ['user,item_id,movie_id\n1,2,3', /"item_id", "movie_id".*"columns.item"/],
    ['user,item,seen\n1,2,2024-01-01', /"seen" may hold times.*"columns.time"/],
    ['user,item,date\n1,2,01/02/2024', /line 2.*"dateOrder"/],
    ['user,item,date\n1,2,13/02/2024\n1,3,02/13/2024', /line 3.*"02\/13\/2024"/],
    ['user,item\n1,Good, Bad', /line 2: the row has 3 cells/],
    ['user,item\n1,9.78031E+12', /rounded the id/],
    ['user,item\n', /no interactions/],
    ['1 2 3\n2 3 4', /"format"/],
    ['1,20,300\n1,21,17', /"columns"/],
    ['1 2 4,5\n1 3 3,5', /"columns"/],
    ['1\n2\n3', /one column/],
    ['1 2\n1 3', /needs a rating column/, { minRating: 4 }],
    ['1 2\n1 3', /positions run from 0 to 1/, { columns: { user: 1, item: 2 } }],
    ['1 2\n1 3', /two roles/, { columns: { user: 1, item: 1 } }],
    ['user,item\n1,2', /no column has that name/, { columns: { time: 'when' } }],
  ])('refuses %j', (text, message, options) => expect(() => parseInteractions(text, options)).toThrow(message));

  it('reads sequences of equal length when told the format', () => {
    expect(histories('1 2 3\n2 3 4', { format: 'sequences' })).toEqual(['1: 2 3', '2: 3 4']);
  });
});

describe('titles', () => {
  const parseTitles = (text: string) => parseTable('test', text, { source: 'f.csv' }, titlesReader);

  it.each([
    'movieId,title,genres\n1,"Tide, The",a|b\n',
    'Title;Year;Item ID\nTide, The;1995;1\n',
    '1::Tide, The::a|b|c\n',
    '1|Tide, The|01-Jan-1995||0\n',
  ])('reads %j', (text) => expect([...parseTitles(text)]).toEqual([['1', 'Tide, The']]));

  it('refuses to choose between titles or columns', () => {
    expect(() => parseTitles('id,title\n1,')).toThrow(/no row with both/);
    expect(() => parseTitles('1,A\n1,B')).toThrow(/line 2.*second title/);
    expect(() => parseTitles('movieId,imdbId\n1,114709')).toThrow(/a title column/);
  });
});
