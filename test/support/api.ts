import { Api, HTTP_LIMITS } from '../../src/services/api/api.js'
import { ConsensusAnswers } from '../../src/services/consensus/answers.js'
import { enabled, testContext } from './context.js'

/** The HTTP server alone, on a fresh database unless it stands `beside` another. */
export async function testApi(settings = {}, { limits = {}, parts = {}, beside = undefined } = {}) {
  const context = await testContext(settings, beside)
  const body = { status: 'ok', pubkey: context.signer.pubkey, components: {} }
  const usual = {
    answers: new ConsensusAnswers(context),
    health: () => ({ ready: true, body }),
    jobs: [],
    relay: {
      upgrade: (_, socket) => socket.end('HTTP/1.1 418 Handed Over\r\n\r\n'),
      document: () => ({ name: 'own' }),
    },
  }
  const api = await enabled(new Api(context, { ...usual, ...parts }, { ...HTTP_LIMITS, ...limits }))
  const call = async (path: string, init?: RequestInit) => {
    const response = await fetch(api.url + path, init)
    return { status: response.status, headers: response.headers, body: await response.json() }
  }
  return { context, api, call }
}
