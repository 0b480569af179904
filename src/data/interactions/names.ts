/** The header spellings that are recognised, in the form that `normaliseName` gives. Earlier groups win. */
import type { Spellings } from '../table/header';

const idsOf = (...nouns: string[]) => nouns.flatMap((noun) => [`${noun}id`, `id${noun}`, `${noun}idx`]);
const USERS = ['user', 'customer', 'visitor', 'reviewer', 'member', 'client'];
const ITEMS = ['item', 'movie', 'product', 'article', 'book', 'track', 'song', 'video', 'game', 'anime', 'business'];

export const USER_NAMES: Spellings = [
  [...idsOf(...USERS), 'uid'],
  [...USERS, 'username'],
  [...idsOf('session'), 'session'],
];

export const ITEM_NAMES: Spellings = [
  [...idsOf(...ITEMS), 'iid', 'asin', 'isbn', 'sku', 'stockcode'],
  [...ITEMS, 'film'],
];

export const TIME_NAMES: Spellings = [
  ['timestamp', 'timestampms', 'ts', 'datetime', 'unixtime', 'unixreviewtime', 'eventtime', 'eventtimestamp'],
  ['time', 'date', 'createdat', 'ratedat', 'eventdate', 'orderdate', 'purchasedate', 'invoicedate'],
];

export const RATING_NAMES: Spellings = [
  ['rating', 'ratings', 'bookrating'],
  ['stars', 'score', 'overall'],
];

export const TITLE_NAMES: Spellings = [
  ['title', ...ITEMS.map((noun) => `${noun}title`)],
  ['name', ...ITEMS.map((noun) => `${noun}name`)],
];

const spelled = (nouns: string[], endings: string[]) => nouns.flatMap((noun) => endings.map((end) => noun + end));
/** One group for each name, so that the earliest wins. */
const ranked = (...names: string[]) => names.map((name) => [name]);
const KEYS = ['id', 'uniqueid', 'key', 'no', 'nr', 'number', 'nummer', 'code', 'uuid', 'guid', 'hash', 'ref'];
const MORE_USERS = [
  ...['buyer', 'shopper', 'consumer', 'cust', 'account', 'subscriber', 'student', 'learner', 'player', 'listener'],
  ...['viewer', 'reader', 'person', 'profile', 'household', 'kunde', 'kunden', 'cliente', 'usuario', 'utilisateur'],
];
const MORE_ITEMS = [
  ...['prod', 'goods', 'sku', 'listing', 'content', 'news', 'post', 'course', 'recipe', 'venue', 'poi', 'app', 'beer'],
  ...['film', 'show', 'episode', 'problem', 'question', 'exercise', 'hotel', 'gmap', 'artikel', 'produkt', 'producto'],
  ...['produto', 'produit', 'prodotto', 'articulo'],
];

/** Tried after the names above, when columns are chosen by their values too. */
export const FURTHER_USER_NAMES: Spellings = [
  [...spelled([...USERS, ...MORE_USERS], KEYS), ...idsOf(...MORE_USERS)],
  ...ranked('userpseudoid', 'fullvisitorid', 'distinctid', 'amplitudeid', 'domainuserid', 'steamid'),
  [...MORE_USERS, 'profilename', 'reviewprofilename'],
  ...ranked(...spelled(['', 'customer', 'user', 'buyer', 'billing', 'contact'], ['email', 'emailaddress'])),
  ...ranked('emailbilling', 'anonymousid', 'deviceid', 'cookieid', 'usersession', 'visitid', 'gasessionid', 'sid'),
  ...ranked('sessionkey', 'customername', 'buyerusername', 'buyername', 'playlistid'),
];

export const HISTORY_NAMES = [
  ...['history', 'itemhistory', 'clickhistory', 'histories', 'sequence', 'itemsequence', 'itemseq'],
  ...['itemidlist', 'sequenceitemids', 'previtems'],
];

export const FURTHER_ITEM_NAMES: Spellings = [
  ...ranked('parentasin', 'lineitemsku', 'lineitemsproductid', 'productsku', 'itemsku', 'variantsku', 'sellersku'),
  [...spelled([...ITEMS, ...MORE_ITEMS], KEYS), ...idsOf(...MORE_ITEMS), 'aid', 'asinisbn'],
  ...ranked('itemsid', 'productsid', 'variantid', 'ean', 'upc', 'gtin', 'barcode', 'trackuri', 'spotifytrackuri'),
  [...spelled(ITEMS, ['s', 'ids', 'list']), 'skus', 'basket'],
  ...ranked(...HISTORY_NAMES, 'artistid', 'locationid', 'placeid', 'artikel', 'produkt', 'producto', 'produit'),
  ...ranked(...spelled(['lineitem', ...ITEMS], ['name', 'title', 'description']), 'artist', 'artistname', 'title'),
];

/** Counts that stand in for a time. Equal counts are one basket. */
export const COUNTER_NAMES: Spellings = ranked('ordernumber', 'orderseq', 'visitnumber', 'basketnumber');

/** Counts that order events, but say nothing of baskets. `position` and `rank` are often places on a page. */
export const ORDER_NAMES: Spellings = [
  ...ranked('timeframe', 'addtocartorder', 'hitnumber', 'step', 'seq', 'seqno', 'sequence', 'sequencenumber'),
  ...ranked('eventindex', 'eventorder', 'eventnumber', 'eventsequence', 'sessionposition'),
];

export const EVENT_NAMES: Spellings = [
  ...ranked('eventtype', 'eventname', 'event', 'actiontype', 'action', 'behaviortype', 'behaviourtype', 'behavior'),
  ...ranked('behaviour', 'btag', 'interactiontype', 'interaction', 'activitytype', 'activity', 'transactiontype'),
  ...ranked('eventstype', 'type'),
];

export const QUANTITY_NAMES: Spellings = [['quantity', 'qty', 'lineitemquantity']];

/** A name in lower-case words: `viewedAt` and `Viewed At` are both `viewed at`. */
export const wordsOf = (name: string) =>
  name
    .replace(/:(?:token|float)(?:_seq)?$/, '')
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]+/gu, ' ')
    .trim();

/** These match the words of a name. */
export const TIME_WORDS = /time|date|datum|fecha|zeit|epoch|\b(?:at|on|ts|dt|dat|uts|utc|when|day|tstamp|created)\b/;
export const CLOCK_WORDS = /time|clock|hour|zeit|heure|\bh?ora\b|hhmm/;
/** Times of something other than the event. */
export const OTHER_TIME_WORDS =
  /ship|deliver|fulfil|updat|modif|birth|sign ?up|regist|\bjoin|expir|releas|publish|upload|cancel|refund|ingest|receiv|export|\b(?:due|dob|first|last|since|loaded|previous|sent)\b|^(?:user|customer|account|item|product)s? creat/;
/** Numbers that may be as large as a time. */
export const NOT_TIME_WORDS =
  /\b(?:id|no|number|key|code|isbn|ean|upc|phone|price|amount|total|count|views|size|bytes|zone|offset)$|id$|duration|spent|elapsed|dwell|length|(?:watch|play|stay|load|engagement|run|read) ?time\b/;
