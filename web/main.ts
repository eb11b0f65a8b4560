import type { BotStatus } from '../src/shapes/bot-status.js'
import { fill, h } from './dom.js'
import { now, span } from './format.js'
import { get, takesJobs } from './server.js'
import type { View, Visit } from './view.js'
import { backupView } from './views/backup.js'
import { feedsView } from './views/feeds.js'
import { jobsView } from './views/jobs.js'
import { monitorsView } from './views/monitors.js'
import { overviewView } from './views/overview.js'
import { peopleView } from './views/people.js'
import { relayView } from './views/relay.js'
import { relaysView } from './views/relays.js'
import { searchView } from './views/search.js'
import { badge, empty } from './widgets.js'

const REFRESH_MS = 10_000
/** Longer than the bot waits for its own database before it answers without it. */
const OVERDUE_MS = 6000
const VIEWS = new Map<string, (visit: Visit) => View>([
  ['/relays', relaysView],
  ['/relay', relayView],
  ['/monitors', monitorsView],
  ['/people', peopleView],
  ['/feeds', feedsView],
  ['/search', searchView],
  ['/jobs', jobsView],
  ['/backup', backupView],
])

/** The pages that are of no use on every bot, with what they need. */
const NEEDS = new Map<string, (status: BotStatus) => boolean>([
  ['/jobs', ({ jobs }) => jobs.length > 0],
  ['/backup', takesJobs],
  ['/feeds', takesJobs],
  ['/search', ({ components }) => components.search?.state !== 'disabled'],
])

const element = (selector: string): HTMLElement => document.querySelector(selector) as HTMLElement
const [cause, age] = [h('span', { role: 'alert' }), h('span')]
const alert = h('p', { class: 'alert', hidden: true }, cause, ' ', age)
const notOffered = empty('This bot does not offer that here. ', h('a', { href: '#/' }, 'See what it does'), '.')
let shown: { path: string; view: View; loadedAt?: number }
let status: BotStatus | undefined
let condition = ''

/** Only on a change, since a screen reader reads it out each time. */
function showCondition(...[tone, words]: Parameters<typeof badge>): void {
  if (words !== condition) fill(element('#condition'), badge(tone, words))
  condition = words
}

async function loadStatus(): Promise<BotStatus> {
  const overdue = setTimeout(() => showCondition('bad', 'Not answering'), OVERDUE_MS)
  const loaded = await get('status')
    .catch((error) => {
      showCondition('bad', 'Not answering')
      throw error
    })
    .finally(() => clearTimeout(overdue))
  if (!loaded.ready) showCondition('bad', 'Not serving jobs')
  else if (loaded.status === 'degraded') showCondition('warn', 'Degraded')
  else showCondition('good', 'Running')
  fill(element('#name'), loaded.name)
  fill(
    element('#version'),
    `Relaysonde ${loaded.version}, up for ${span(Math.max(0, Math.round(now() - loaded.startedAt)))}`,
  )
  for (const [path, isMet] of NEEDS) element(`nav a[href="#${path}"]`).hidden = !isMet(loaded)
  return loaded
}

function showTrouble(trouble: string | undefined): void {
  const words = trouble ? `Could not load this: ${trouble}.` : ''
  if (cause.textContent !== words) fill(cause, words)
  const { loadedAt } = shown
  fill(age, loadedAt !== undefined && `What you see is ${span(Math.round(now() - loadedAt))} old.`)
  alert.hidden = !trouble
}

async function refresh(withStatus: boolean): Promise<void> {
  const current = shown
  const { path, view } = current
  const tell = (trouble?: string): void => void (current === shown && showTrouble(trouble))
  const overdue = setTimeout(tell, OVERDUE_MS, 'the bot does not answer')
  try {
    if (withStatus || !status) status = await loadStatus()
    if (current !== shown) return
    document.title = `${view.title} · ${status.name}`
    view.root.hidden = NEEDS.get(path)?.(status) === false
    notOffered.hidden = !view.root.hidden
    await view.refresh(status)
    current.loadedAt = now()
    tell()
  } catch (error) {
    tell((error as Error).message)
  } finally {
    clearTimeout(overdue)
  }
}

function navigate(): void {
  const [path = '', search = ''] = location.hash.slice(1).split(/\?(.*)/)
  const update: Visit['update'] = (query) => {
    if (query) history.replaceState(null, '', `#${path}?${new URLSearchParams(query)}`.replace(/\?$/, ''))
    void refresh(!query)
  }
  const view = (VIEWS.get(path) ?? overviewView)({ query: new URLSearchParams(search), update })
  shown = { path, view }
  alert.hidden = true
  notOffered.hidden = true
  fill(element('main'), alert, notOffered, view.root)
  const tab = path === '/relay' ? '/relays' : VIEWS.has(path) ? path : '/'
  for (const link of document.querySelectorAll('nav a'))
    link.ariaCurrent = link.getAttribute('href') === `#${tab}` ? 'page' : null
  void refresh(false)
}

addEventListener('hashchange', () => {
  navigate()
  element('main').focus({ preventScroll: true })
  scrollTo(0, 0)
})
const refreshIfSeen = (): void => void (document.hidden || refresh(true))
document.addEventListener('visibilitychange', refreshIfSeen)
setInterval(refreshIfSeen, REFRESH_MS)
navigate()
