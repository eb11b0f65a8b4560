import type { BotStatus } from '../src/shapes/bot-status.js'
import { fill, h } from './dom.js'
import { now, span } from './format.js'
import { get } from './server.js'
import type { View, Visit } from './view.js'
import { backupView } from './views/backup.js'
import { jobsView } from './views/jobs.js'
import { monitorsView } from './views/monitors.js'
import { overviewView } from './views/overview.js'
import { relayView } from './views/relay.js'
import { relaysView } from './views/relays.js'
import { badge } from './widgets.js'

const REFRESH_MS = 10_000
const VIEWS = new Map<string, (visit: Visit) => View>([
  ['/relays', relaysView],
  ['/relay', relayView],
  ['/monitors', monitorsView],
  ['/jobs', jobsView],
  ['/backup', backupView],
])

const element = (selector: string): HTMLElement => document.querySelector(selector) as HTMLElement
const alert = h('p', { class: 'alert', role: 'alert', hidden: true })
let view: View
let status: BotStatus | undefined
let condition = ''

/** Only on a change, since a screen reader reads it out each time. */
function showCondition(...[tone, words]: Parameters<typeof badge>): void {
  if (words !== condition) fill(element('#condition'), badge(tone, words))
  condition = words
}

async function loadStatus(): Promise<BotStatus> {
  const loaded = await get('status').catch((error) => {
    showCondition('bad', 'Unreachable')
    throw error
  })
  if (!loaded.ready) showCondition('bad', 'Not serving jobs')
  else if (loaded.status === 'degraded') showCondition('warn', 'Degraded')
  else showCondition('good', 'Running')
  fill(element('#name'), loaded.name)
  fill(
    element('#version'),
    `Relaysonde ${loaded.version}, up for ${span(Math.max(0, Math.round(now() - loaded.startedAt)))}`,
  )
  return loaded
}

async function refresh(withStatus: boolean): Promise<void> {
  const current = view
  let trouble: string | undefined
  try {
    if (withStatus || !status) status = await loadStatus()
    document.title = `${current.title} · ${status.name}`
    await current.refresh(status)
  } catch (error) {
    trouble = (error as Error).message
  }
  if (current === view) fill(alert, trouble && `Could not load this: ${trouble}`).hidden = !trouble
}

function navigate(): void {
  const [path = '', search = ''] = location.hash.slice(1).split(/\?(.*)/)
  const update: Visit['update'] = (query) => {
    if (query) history.replaceState(null, '', `#${path}?${new URLSearchParams(query)}`.replace(/\?$/, ''))
    void refresh(!query)
  }
  view = (VIEWS.get(path) ?? overviewView)({ query: new URLSearchParams(search), update })
  alert.hidden = true
  fill(element('main'), alert, view.root)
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
