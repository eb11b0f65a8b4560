import type { JobResult } from '../../../src/client/browser.js'
import { askBot } from '../../ask.js'
import { type Child, h } from '../../dom.js'
import { count } from '../../format.js'
import { button, relayLink, section, table } from '../../widgets.js'
import { signerOf } from './signer.js'
import { actionForm, taskRegion, type Work } from './task.js'

type Row = JobResult<'restore'>['relays'][number]

const counted = (counts: Record<string, number>): string[] =>
  Object.entries(counts).map(([what, n]) => `${count(n)}: ${what}`)

function report({ relays, withheld, leftOut = [] }: JobResult<'restore'>): Child {
  const number = (title: string, name: 'accepted' | 'duplicate' | 'refused' | 'unsent') => ({
    title,
    class: 'number',
    cell: (row: Row) => count(row[name]),
  })
  const about = ({ url, reasons }: Row): Child => [
    relayLink(url),
    counted(reasons).map((words) => h('small', {}, h('bdi', {}, words))),
  ]
  const columns = [
    number('Taken', 'accepted'),
    number('Had', 'duplicate'),
    number('Refused', 'refused'),
    number('Unsent', 'unsent'),
  ]
  const causes = Object.entries(withheld).map(([cause, n]) => `${count(n)} ${cause}`)
  return [
    table('Restored', [{ title: 'Relay', class: 'wide', cell: about }, ...columns], relays),
    causes.length > 0 && h('p', { class: 'faint' }, `Not offered: ${causes.join(', ')}.`),
    leftOut.map(({ url, reason }) => h('p', { class: 'faint' }, 'Left out: ', h('bdi', {}, `${url} (${reason})`))),
  ]
}

export function restoreSection(pubkey: string): HTMLElement {
  const relays = h('input', {
    'aria-label': 'Relays to restore to',
    placeholder: 'Your write relays, or name others',
    spellcheck: 'false',
  })
  const task = taskRegion('Not restored')
  const restore: Work = async (progress) => {
    const cancelled = new AbortController()
    const cancel = button('Cancel', () => cancelled.abort(), { class: 'link' })
    const show = (words: string): void =>
      progress([h('bdi', {}, words), ' It goes on if you close this page. ', cancel])
    progress('Waiting for your signer…')
    const { result } = await askBot('restore', {
      inputs: relays.value.split(/[\s,]+/).filter(Boolean),
      signer: await signerOf(pubkey),
      signal: cancelled.signal,
      onProgress: (words) => show(`${words || 'The bot has begun'}.`),
    }).catch((error) =>
      Promise.reject(cancelled.signal.aborted ? new Error('you cancelled it; what was sent stays') : error),
    )
    return report(result)
  }
  return section(
    'Put them back',
    'Needs your signer',
    h(
      'p',
      {},
      'The bot offers your events to each relay that lacks them, at its pace. Nothing that you deleted or replaced is sent.',
    ),
    actionForm(() => task.run(restore), relays, h('button', { class: 'primary' }, 'Restore')),
    task.root,
  )
}
