import type { Activity, BotStatus } from '../../src/shapes/bot-status.js'
import { checkBox } from '../check-box.js'
import { type Child, h, refill } from '../dom.js'
import { bytes, count, moment, ms, NOTHING, now, plural, relayName, short } from '../format.js'
import { plot } from '../plot.js'
import { get, takesJobs } from '../server.js'
import type { View, Visit } from '../view.js'
import { badge, heading, section, type Tone } from '../widgets.js'
import { dayCharts } from './days.js'
import { howToAsk, recentJobs } from './jobs.js'

type Component = BotStatus['components'][string]

/** How far back the archive goes, once it has dropped events. */
function reach({ horizon, peopleHorizon, people }: NonNullable<BotStatus['totals']>['archive']): string {
  if (!horizon) return ''
  const ofPeople = peopleHorizon ? `back to ${moment(peopleHorizon)}` : 'of any age'
  return `, back to ${moment(horizon)}${people > 0 ? `; ranked people’s ${ofPeople}` : ''}`
}

function headline(status: BotStatus): HTMLElement {
  const { totals } = status
  if (!totals) return heading('The database does not answer.', 'The bot keeps trying. Its components are below.')
  const { relays, monitors, archive } = totals
  const checked = relays.online + relays.offline
  if (checked === 0) {
    return relays.known === 0
      ? heading(
          'No relays yet.',
          `The finder looks for them in lists and events.${takesJobs(status) ? ' To begin at once, check one here.' : ''}`,
        )
      : heading(
          `${plural(relays.known, 'relay')} found.`,
          'None has a verdict yet. The first checks take under a minute.',
        )
  }
  const others = relays.known > checked ? `${count(relays.known - checked)} more have no verdict yet. ` : ''
  return heading(
    [
      h('em', {}, count(relays.online)),
      ` of ${plural(checked, 'relay')} ${relays.online === 1 ? 'is' : 'are'} online.`,
    ],
    [
      `That is by this bot's own checks. ${others}It weighs the reports of `,
      h('a', { href: '#/monitors' }, plural(monitors, 'monitor')),
      archive.events > 0 && `, and has archived ${plural(archive.events, 'event')}`,
      archive.events > 0 && archive.relays > 0 && ` from ${plural(archive.relays, 'relay')}`,
      '.',
    ],
  )
}

/** An hour's figure is the one at its end, which for the present hour is now. */
const atEnd = <Point extends { at: number }>(point: Point): Point => ({
  ...point,
  at: Math.min(point.at + 3600, now()),
})

function trends({ totals, jobs }: BotStatus, { relays, archive, latency }: Activity): Child {
  const trend = (title: string, figure: number | undefined, note: string, content: HTMLElement): HTMLElement =>
    h(
      'section',
      { class: 'card' },
      h('h2', {}, title),
      h('p', { class: 'figure' }, figure === undefined ? NOTHING : count(figure), ' ', h('small', {}, note)),
      content,
    )
  return [
    trend(
      'Relays online',
      totals?.relays.online,
      `of ${count(totals?.relays.known ?? 0)} known`,
      plot({
        label: 'Relays online over time',
        points: relays.map(atEnd).map((point) => (point.at < now() - 60 ? point : { ...point, ...totals?.relays })),
        series: [{ name: 'Online', value: ({ online }) => online }],
        format: count,
        whenEmpty: 'A point is added for each hour in which the monitor runs.',
      }),
    ),
    trend(
      'Archive growth',
      totals?.archive.events,
      `events, ${bytes(totals?.archive.bytes ?? 0)} on disk${totals ? reach(totals.archive) : ''}`,
      plot({
        label: 'Archived events over time',
        points: archive.map(atEnd),
        series: [{ name: 'Events', value: ({ events }) => events }],
        format: short,
        whenEmpty: 'Archiving begins once a relay has been found readable.',
      }),
    ),
    jobs.length > 0 &&
      trend(
        'Job latency',
        totals ? (totals.jobs.done ?? 0) : undefined,
        'answered in the last day',
        plot({
          label: 'Time from request to result',
          points: latency,
          series: [
            { name: 'Median', value: ({ medianMs }) => medianMs },
            { name: '95%', value: ({ p95Ms }) => p95Ms },
          ],
          format: ms,
          whenEmpty: 'No job in the last day. Checking a relay above sends one.',
        }),
      ),
  ]
}

/** Those that need attention get a row each; the rest only their names. */
function componentList({ components }: BotStatus): Child {
  const entries = Object.entries(components)
  const isTroubled = ({ state, status }: Component): boolean => state === 'waiting' || status === 'degraded'
  const names = (state: Component['state']): string[] =>
    entries.flatMap(([name, component]) => (component.state === state && !isTroubled(component) ? name : []))
  const trouble = ([name, { state, detail }]: [string, Component]): HTMLElement =>
    h(
      'li',
      {},
      h('span', {}, name),
      badge('warn', state === 'waiting' ? 'Waiting' : 'Degraded'),
      h('small', {}, detail),
    )
  const group = (state: Component['state'], tone: Tone, words: string): Child =>
    names(state).length > 0 && [
      h('p', { class: 'label' }, words),
      h(
        'ul',
        { class: 'names' },
        names(state).map((name) => h('li', {}, badge(tone, name))),
      ),
    ]
  return [
    h('ul', { class: 'rows' }, entries.filter(([, component]) => isTroubled(component)).map(trouble)),
    group('enabled', 'good', 'Running'),
    group('disabled', 'idle', 'Off'),
  ]
}

/** Home relays first, then any other that a component keeps a connection to. */
function connectionList({ components, homeRelays, jobs }: BotStatus): Child {
  const links = Object.entries(components).flatMap(([user, { relays = [] }]) =>
    relays.map((relay) => ({ user, ...relay })),
  )
  const homes = homeRelays.map(relayName)
  const names = [...new Set([...homes, ...links.map(({ url }) => relayName(url))])]
  const row = (name: string): HTMLElement => {
    const own = links.filter(({ url }) => relayName(url) === name)
    const down = own.filter(({ connected }) => !connected)
    const state =
      own.length === 0
        ? badge('idle', 'Not in use')
        : down.length === 0
          ? badge('good', 'Connected')
          : badge(down.length < own.length ? 'warn' : 'bad', 'Retrying')
    const uses = [...(homes.includes(name) ? ['home relay'] : []), ...own.map(({ user }) => user)]
    return h('li', {}, h('span', { class: 'url' }, name), state, h('small', {}, uses.join(' · ')))
  }
  return [
    h('ul', { class: 'rows' }, names.map(row)),
    homes.length === 0 &&
      jobs.length > 0 &&
      h('p', { class: 'faint' }, 'With no home relay in nostr.relays, jobs come only through its own relay.'),
  ]
}

export function overviewView({ update }: Visit): View {
  const [title, plots, days, health, jobs] = [
    h('div'),
    h('div', { class: 'thirds' }),
    h('div', { class: 'halves', hidden: true }),
    h('div', { class: 'thirds' }),
    h('div'),
  ]
  const check = h(
    'section',
    { class: 'card' },
    h('h2', {}, 'Check a relay'),
    h('p', { class: 'faint' }, 'Sends a public NIP-90 job and verifies the signed answer.'),
    checkBox(update),
  )
  return {
    title: 'Overview',
    root: h('div', { class: 'page' }, h('div', { class: 'hero' }, title, check), plots, days, health, jobs),
    async refresh(status) {
      const hasJobs = status.jobs.length > 0
      check.hidden = !takesJobs(status)
      refill(title, headline(status))
      refill(
        health,
        section(
          hasJobs ? 'Send it a job' : 'Its key',
          hasJobs && h('a', { href: '#/jobs' }, 'All jobs'),
          howToAsk(status),
        ),
        section('Components', null, componentList(status)),
        section(
          'Home relays',
          status.totals?.unsent ? `${count(status.totals.unsent)} unsent` : null,
          connectionList(status),
        ),
      )
      if (!status.totals) return
      const activity = await get('status/activity')
      refill(plots, trends(status, activity))
      refill(jobs, hasJobs && recentJobs(activity.recentJobs.slice(0, 6)))
      const charts = dayCharts(await get('archive/stats'))
      days.hidden = !charts
      refill(days, charts)
    },
  }
}
