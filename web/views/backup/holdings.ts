import type { Backup } from '../../../src/shapes/backup.js'
import type { Check } from '../../../src/shapes/check.js'
import { askBot } from '../../ask.js'
import { type Child, fill, h } from '../../dom.js'
import { count, day, ms, now, plural } from '../../format.js'
import { badge, meter, relayLink, section, table } from '../../widgets.js'
import { downloadCard } from './download.js'

type Row = Backup['relays'][number]

const MAX_CHECKED = 10
const LISTED = { now: 'In the relay list', before: 'In an old or other list' }

function health({ complete, found }: Row, check?: Check): Child {
  const answers = complete || found > 0
  if (!answers && !check?.online) return check?.online === false ? badge('bad', 'Offline') : badge('warn', 'Not read')
  if (!complete) return badge('warn', found > 0 ? 'Read in part' : 'Not read')
  if (check?.writable === false) return [badge('warn', 'Online'), h('small', {}, 'closed to strangers')]
  return [badge('good', 'Online'), check?.online && h('small', {}, ms(check.rtt.open))]
}

function relayTable({ relays, found: all }: Backup, checks: Check[]): HTMLElement {
  const about = ({ url, listed, reason }: Row): Child => [
    url.startsWith('ws') ? relayLink(url) : url,
    h('small', {}, listed ? LISTED[listed] : 'In no list', reason && [': ', h('bdi', {}, reason)]),
  ]
  return table(
    'Relays',
    [
      { title: 'Relay', class: 'wide', cell: about },
      {
        title: 'Health',
        cell: (row) =>
          health(
            row,
            checks.find(({ url }) => url === row.url),
          ),
      },
      { title: 'Events', class: 'number extra', cell: ({ found }) => count(found) },
      { title: 'Share', cell: ({ found }) => meter(Math.min(1, found / Math.max(1, all))) },
    ],
    relays.filter(({ found, complete, listed }) => found > 0 || !complete || listed),
  )
}

const card = (label: string, figure: Child, note: Child): HTMLElement =>
  h(
    'div',
    { class: 'card' },
    h('span', { class: 'label' }, label),
    h('span', { class: 'figure' }, figure),
    h('small', {}, note),
  )

function riskWords({ atRisk, onlyHere }: Backup): string {
  if (atRisk === 0) return 'Each was just seen on two servers or more.'
  return `${count(atRisk - onlyHere)} seen on just one server, ${count(onlyHere)} on none.`
}

/** What was saved, what is at risk, and how much of it each relay holds. */
export function holdings(backup: Backup): Child {
  const { found, relays, atRisk, keptUntil } = backup
  const region = h('div', {}, relayTable(backup, []))
  const inputs = relays
    .filter(({ listed, reason }) => listed === 'now' && !reason?.startsWith('blocked'))
    .map(({ url }) => url)
  if (inputs.length > 0) {
    askBot('check-relay', { inputs: inputs.slice(0, MAX_CHECKED), onProgress: () => {} }).then(
      ({ result }) => fill(region, relayTable(backup, result.relays)),
      (error) => region.append(h('small', {}, `Their speed was not checked: ${error.message}`)),
    )
  }
  const unread = relays.filter(({ complete }) => !complete).length
  return [
    h(
      'div',
      { class: 'thirds' },
      card(
        'Saved',
        plural(found, 'event'),
        keptUntil > now() + 3600
          ? `Kept here until ${day(keptUntil)}.`
          : 'There is no room to keep them all: download them.',
      ),
      card('At risk', badge(atRisk > 0 ? 'warn' : 'good', plural(atRisk, 'event')), riskWords(backup)),
      downloadCard(backup),
    ),
    section(
      'Your relays',
      unread > 0 ? `${plural(unread, 'relay')} could not be read whole, and may hold more` : 'All were read whole',
      region,
      backup.leftOut?.map(({ url, reason }) =>
        h('p', { class: 'faint' }, 'Left out: ', h('bdi', {}, `${url} (${reason})`)),
      ),
    ),
  ]
}
