import type { BotStatus, RelayDossier } from '../../src/shapes/bot-status.js'
import type { Check } from '../../src/shapes/check.js'
import type { Opinion, RelayState } from '../../src/shapes/relay-state.js'
import { checkBox, probes } from '../check-box.js'
import { type Child, fill, h, refill } from '../dom.js'
import { ago, country, ms, now, percent, plural, relayName, softwareName } from '../format.js'
import { jobCommand, whereToRun } from '../job-command.js'
import { relayVerdict, turnedAway } from '../relay-verdict.js'
import { get, takesJobs } from '../server.js'
import type { View, Visit } from '../view.js'
import { badge, button, chips, empty, facts, heading, monitorName, quoted, section, table, when } from '../widgets.js'
import { auditButton, auditSection } from './audit.js'
import { coverageSection } from './coverage.js'
import { documentSections } from './document.js'
import { factsSection } from './facts.js'
import { historyCards } from './history.js'
import { saying, standingBadge } from './monitors.js'

const PERIODS = { 1: 'Day', 7: 'Week', 30: 'Month', 365: 'Year' }

const required = (requirements: RelayState['requirements']): string[] =>
  Object.entries(requirements).map(([name, is]) => `${is ? '' : 'no '}${name.replace('writes', 'write limits')}`)

function latestCheck(check: Check | null): HTMLElement {
  if (!check) return section('Latest check', null, empty('This bot has not checked it yet.'))
  const { nip11, tls, dns, geo } = check
  const certificate = tls && [
    tls.valid ? badge('good', 'Valid') : badge('bad', 'Not valid'),
    tls.issuer && [', issued by ', quoted(tls.issuer)],
    tls.expiresAt !== null && `, ${tls.expiresAt > now() ? 'expires' : 'expired'} ${ago(tls.expiresAt)}`,
  ]
  const place = [geo?.city, geo?.country && country(geo.country), geo?.asOrganization].filter(Boolean).join(', ')
  return section(
    'Latest check',
    when(check.checkedAt),
    probes(check),
    facts([
      ['Name', quoted(nip11?.name)],
      ['About', quoted(nip11?.description)],
      ['Software', quoted(nip11?.software) && [quoted(nip11?.software), ' ', quoted(nip11?.version)]],
      ['Requires', required(check.requirements).join(', ')],
      ['Certificate', certificate],
      ['Addresses', dns && [...dns.a, ...dns.aaaa].join(', ')],
      ['Place', place],
    ]),
  )
}

function agreement(state: RelayState | undefined): HTMLElement {
  const title = 'What the monitors agree on'
  if (!state?.monitors) return section(title, null, empty('No monitor has a vote on it.'))
  const { support, rtt, nips, labels } = state
  const backed = (value: Child, share: number | undefined): Child =>
    share !== undefined && [value, h('span', { class: 'support', title: 'Share of the vote' }, percent(share))]
  return section(
    title,
    `${plural(state.monitors, 'monitor')}; share of the vote`,
    facts([
      ['Status', backed(relayVerdict(state), support.online) || relayVerdict(state)],
      ['Opens in', backed(ms(rtt.open), support.rtt.open)],
      ['Reads in', backed(ms(rtt.read), support.rtt.read)],
      ['Writes in', backed(ms(rtt.write), support.rtt.write)],
      ['Network', backed(state.network, support.network)],
      ['Software', backed(quoted(state.software), support.software)],
      ['Country', backed(country(state.country), support.country)],
      ['Requires', required(state.requirements).join(', ')],
      ['NIPs', nips.length > 0 && chips(nips)],
      [
        'Labels',
        Object.keys(labels).length > 0 &&
          chips(Object.entries(labels).map(([namespace, values]) => `${namespace}: ${values.join(', ')}`)),
      ],
    ]),
  )
}

function opinionList(opinions: Opinion[], own: string | null): HTMLElement {
  const list = table(
    'What each monitor last said',
    [
      { title: 'Monitor', class: 'wide', cell: (opinion) => monitorName(opinion, own) },
      { title: 'Standing', class: 'extra', cell: ({ standing }) => standingBadge(standing) },
      { title: 'Says', cell: saying },
      { title: 'Opens in', class: 'number', cell: ({ rtt }) => ms(rtt.open) },
      {
        title: 'Software',
        class: 'extra',
        cell: ({ software }) => h('bdi', { class: 'clipped narrow' }, softwareName(software)),
      },
      { title: 'Country', class: 'extra', cell: (opinion) => country(opinion.country) },
      { title: 'Reported', class: 'number extra', cell: ({ reportedAt }) => when(reportedAt) },
    ],
    opinions,
  )
  return section(
    'What each monitor last said',
    null,
    opinions.length > 0 ? list : empty('No monitor has published a report on it.'),
  )
}

function title({ url, report }: RelayDossier): HTMLElement {
  const state = report?.relay
  const lead = state
    ? [
        relayVerdict(state),
        state.name && [' ', quoted(state.name)],
        state.online !== true && state.lastSeen > 0 && [state.name && ' ·', ' last open ', when(state.lastSeen)],
        state.cause &&
          h(
            'small',
            { class: 'cause' },
            state.online && state.rtt.open !== null && 'Not for this bot: ',
            quoted(state.cause),
          ),
      ]
    : 'Nothing is known about this relay yet.'
  return heading(h('span', { class: 'url' }, relayName(url)), lead)
}

/** The commands for the jobs that take this relay and change nothing. */
function commands(status: BotStatus, url: string): Child {
  const offered = status.jobs.filter(({ name }) => ['audit-relay', 'relay-report'].includes(name))
  const lines = offered.map(({ name, example }) => jobCommand(status, name, { ...example, inputs: [url] }))
  return (
    lines.some(Boolean) &&
    section(
      'Ask from a terminal',
      h('a', { href: '#/jobs' }, 'All jobs'),
      h('div', { class: 'stack' }, lines, whereToRun()),
    )
  )
}

export function relayView({ query, update }: Visit): View {
  const url = query.get('url') ?? ''
  let days = query.get('days') ?? '7'
  const [top, plots, rest] = [h('div'), h('div', { class: 'halves' }), h('div', { class: 'page' })]
  const periods = Object.entries(PERIODS).map(([value, words]) => {
    const choose = (): void => {
      days = value
      for (const other of periods) other.ariaPressed = String(other.value === days)
      update({ url, days })
    }
    return button(words, choose, { value, 'aria-pressed': String(value === days) })
  })
  const history = h('div', {}, h('div', { class: 'periods', role: 'group', 'aria-label': 'Period' }, periods), plots)
  const actions = h(
    'div',
    { class: 'relay-actions', hidden: true },
    checkBox(update, url || ' '),
    auditButton(url, update),
  )
  fill(top, heading(h('span', { class: 'url' }, relayName(url)), null))
  return {
    title: relayName(url),
    root: h('div', { class: 'page' }, h('div', { class: 'subject-bar' }, top, actions), history, rest),
    async refresh(status) {
      actions.hidden = !takesJobs(status)
      const asked = days
      const dossier = await get('status/relay', { url, days })
      if (asked !== days) return
      // Its uptime would say online or offline, by the status that it happens to refuse with.
      const isShut =
        turnedAway(dossier.report?.relay.cause) && dossier.report?.history.every(({ rtt }) => rtt.open === null)
      history.hidden = Boolean(isShut)
      refill(top, title(dossier))
      refill(plots, historyCards(dossier.report))
      refill(
        rest,
        h('div', { class: 'halves' }, latestCheck(dossier.check), agreement(dossier.report?.relay)),
        factsSection(dossier.report?.facts),
        auditSection(dossier.audit),
        commands(status, dossier.url),
        documentSections(dossier),
        opinionList(dossier.opinions, status.pubkey),
        coverageSection(dossier),
      )
    },
  }
}
